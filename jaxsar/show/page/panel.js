// The controls. Each sends its change to the show, and then follows what the show says, which may differ.
const ECHO_MS = 1000;

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

export const colourOf = (status, kind, name) => status.panel.find((each) => each.kind === kind && each.name === name).colour;
const rounded = (value) => Number(value.toPrecision(10));
const same = (first, second) => JSON.stringify(first) === JSON.stringify(second);
const row = (label, ...parts) => element("div", { className: "row" }, element("span", {}, label), ...parts);

export class Panel {
  constructor(root, send) {
    Object.assign(this, { root, send, wanted: new Map(), refreshers: [] });
  }

  show(status) {
    const changed = !same(status.panel, this.status?.panel);
    this.status = status;
    if (changed) {
      this.refreshers = [];
      this.root.replaceChildren(...status.panel.map((section) => this.section(section)));
    }
    for (const refresh of this.refreshers) refresh();
  }

  // What was just sent counts until the show has had time to answer, so that quick nudges add up.
  get(key) {
    const wanted = this.wanted.get(key);
    return wanted && performance.now() < wanted.until ? wanted.value : this.status.controls[key];
  }

  set(key, value) {
    if (this.send(key, value)) this.wanted.set(key, { value, until: performance.now() + ECHO_MS });
  }

  section({ kind, name, colour, controls }) {
    const prefix = name === undefined ? "" : `${kind}/${name}/`, title = element("summary");
    const rows = controls.map((each) => this[each.kind](prefix + (each.key ?? ""), each, { name, title }));
    if (name === undefined) return element("div", {}, ...rows);
    title.prepend(`${{ cloth: "Cloth", projector: "Projector", source: "Playback for" }[kind]} ${name}`);
    title.style.color = colour;
    if (kind === "projector") {
      const picture = element("img", { alt: `What ${name} draws` });
      this.refreshers.push(() => {
        const data = this.status.projectors[name].picture;
        picture.hidden = !data;
        if (data) picture.src = `data:image/jpeg;base64,${data}`;
      });
      rows.unshift(picture);
    }
    return element("details", { open: kind === "source" }, title, ...rows);
  }

  // A value applies on Enter or on leaving the box, and a box with focus is left alone.
  number(key, { label, scale, step, index, limits: [least, most] }) {
    const box = element("input", { ariaLabel: label, inputMode: least < 0 ? "text" : "decimal", autocomplete: "off" });
    const complaint = element("span", { className: "missing", role: "alert" });
    const current = () => rounded(scale * (index === null ? this.get(key) : this.get(key)[index]));
    let typed = false;
    const apply = (value) => {
      const sound = value >= least && value <= most, meant = rounded(value / scale);
      complaint.textContent = sound ? "" : `${label} takes a number from ${least} to ${most}. It was not changed.`;
      if (sound) this.set(key, index === null ? meant : this.get(key).with(index, meant));
      [box.value, typed] = [current(), false];
    };
    const commit = () => typed && apply(box.value.trim() ? Number(box.value.replace(",", ".")) : NaN);
    box.oninput = () => (typed = true);
    // Going to another window blurs the box too, but the typing is not done then.
    box.onblur = () => document.activeElement !== box && commit();
    box.onkeydown = ({ key: pressed }) => {
      if (pressed === "Enter") commit();
      if (pressed === "Escape") [box.value, typed] = [current(), false];
    };
    const nudge = (sign, steps) => {
      const button = element("button", { ariaLabel: `${label} by ${rounded(steps * step)}` }, sign);
      button.title = button.ariaLabel;
      button.onclick = () => apply(Math.min(Math.max(Number((current() + steps * step).toFixed(6)), least), most));
      return button;
    };
    this.refreshers.push(() => document.activeElement !== box && (box.value = current()));
    return row(label, nudge("−−", -5), nudge("−", -1), box, nudge("+", 1), nudge("++", 5), complaint);
  }

  switch(key, { label }) {
    const box = element("input", { type: "checkbox", ariaLabel: label, onchange: () => this.set(key, box.checked) });
    const whole = row(label, box);
    this.refreshers.push(() => ([box.checked, whole.hidden] = [this.get(key), this.get(key) === undefined]));
    return whole;
  }

  pair(key, { label, options }) {
    const buttons = options.map(([value, word]) => {
      const button = element("button", { className: "wide", onclick: () => this.set(key, value) }, word);
      this.refreshers.push(() => (button.ariaPressed = String(this.status.controls[key] === value)));
      return button;
    });
    return row(label, ...buttons);
  }

  // `options` is a list, or the name of one in the status.
  choice(key, { label, options }) {
    let listed = [];
    const list = element("select", { ariaLabel: label, onchange: () => this.set(key, listed[list.selectedIndex]) });
    this.refreshers.push(() => {
      const value = this.get(key), offered = typeof options === "string" ? this.status[options] : options;
      const all = [...new Set([...(options === "takes" ? [""] : []), ...offered, value])];
      if (!same(all, listed)) list.replaceChildren(...(listed = all).map((each) => new Option(each === "" ? "(live)" : each)));
      if (list.selectedIndex !== listed.indexOf(value)) list.selectedIndex = listed.indexOf(value);
    });
    const progress = element("progress", { ariaLabel: "Loading" });
    this.refreshers.push(() => (progress.hidden = !this.status.loading.includes(key)));
    return row(label, list, progress);
  }

  position(key, { label }, { name }) {
    const slider = element("input", { type: "range", ariaLabel: label, step: 0.1, max: 1 }), whole = row(label, slider);
    let held = false;
    slider.oninput = () => (held = true);
    slider.onchange = () => {
      this.send(key, Number(slider.value));
      held = false;
    };
    this.refreshers.push(() => {
      const playing = this.status.playback[name];
      whole.hidden = !playing;
      if (playing && !held) [slider.max, slider.value] = [playing[1], playing[0]];
      whole.firstChild.textContent = `${label}, ${Number(slider.value).toFixed(1)} s`;
    });
    return whole;
  }

  reset(prefix, { values }, { title }) {
    const entries = Object.entries(values), badge = element("span", { className: "doubted" }, " is off its calibration");
    const button = element("button", { className: "wide" }, "Back to the calibration");
    button.onclick = () => entries.forEach(([key, value]) => this.set(prefix + key, value));
    title.append(badge);
    this.refreshers.push(() => {
      button.disabled = badge.hidden = entries.every(([key, value]) => same(this.status.controls[prefix + key], value));
    });
    return row("", button);
  }
}
