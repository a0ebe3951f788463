// The cloths and the projectors' beams in 3-D. Dragging turns the view, and the wheel zooms.
import { colourOf } from "./panel.js";

const TONES = ["seen", "doubted", "missing", "faulty"], MAX_LABELS = 12;
const minus = (a, b) => a.map((value, axis) => value - b[axis]);
const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
const cross = (a, b) => [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]];
const unit = (a) => a.map((value) => value / (Math.hypot(...a) || 1));
const turned = (a, b, angle) => a.map((value, axis) => value * Math.cos(angle) + b[axis] * Math.sin(angle));

export class Stage {
  constructor(canvas) {
    Object.assign(this, { canvas, yaw: 0.7, pitch: 0.25, zoom: 1, aimedAt: "" });
    let last;
    canvas.onpointerdown = (event) => canvas.setPointerCapture((last = event).pointerId);
    canvas.onpointermove = (event) => {
      if (!canvas.hasPointerCapture(event.pointerId)) return;
      this.yaw -= (event.clientX - last.clientX) / 200;
      this.pitch = Math.min(Math.max(this.pitch + (event.clientY - last.clientY) / 200, -1.5), 1.5);
      last = event;
    };
    canvas.onwheel = (event) => {
      event.preventDefault();
      this.zoom = Math.min(Math.max(this.zoom * Math.exp(-event.deltaY / 600), 0.2), 20);
    };
    canvas.ondblclick = () => Object.assign(this, { yaw: 0.7, pitch: 0.25, zoom: 1, aimedAt: "" });
  }

  show(status) {
    const cloths = Object.entries(status.cloths).filter(([, cloth]) => cloth.markers.length);
    const { canvas } = this, pen = canvas.getContext("2d"), [width, height] = [canvas.clientWidth, canvas.clientHeight];
    [canvas.width, canvas.height] = [width * devicePixelRatio, height * devicePixelRatio];
    if (!cloths.length) return;
    const names = cloths.map(([name]) => name).join();
    if (names !== this.aimedAt) this.aim(cloths.map(([, cloth]) => cloth), Object.values(status.projectors));
    this.aimedAt = names;
    pen.scale(devicePixelRatio, devicePixelRatio);
    pen.font = "bold 14px system-ui";
    const place = this.lens(width, height), style = getComputedStyle(canvas);
    const stroke = (lines) => {
      pen.beginPath();
      for (const points of lines) points.forEach((point, at) => pen[at ? "lineTo" : "moveTo"](...place(point)));
      pen.stroke();
    };
    const write = (text, point) => pen.fillText(text, place(point)[0] + 8, place(point)[1] - 8);
    for (const [name, { beam: [lens, ...corners] }] of Object.entries(status.projectors)) {
      const on = status.controls[`projector/${name}/on`];
      pen.strokeStyle = pen.fillStyle = on ? colourOf(status, "projector", name) : "#666";
      stroke([[...corners, corners[0]], ...corners.map((corner) => [lens, corner])]);
      write(on ? name : `${name} (off)`, lens);
    }
    for (const [name, { lines, markers, conditions, names, state }] of cloths) {
      pen.globalAlpha = state === "tracking" ? 1 : 0.4;
      pen.strokeStyle = pen.fillStyle = colourOf(status, "cloth", name);
      stroke(lines);
      write(name, markers.reduce((top, each) => (place(each)[1] < place(top)[1] ? each : top)));
      let labels = 0;
      markers.forEach((marker, at) => {
        pen.fillStyle = style.getPropertyValue(`--${TONES[conditions[at]]}`);
        pen.beginPath();
        pen.arc(...place(marker), markers.length > 100 ? 2 : 4, 0, 2 * Math.PI);
        pen.fill();
        if (conditions[at] && state === "tracking" && labels++ < MAX_LABELS) write(names[at], marker);
      });
    }
  }

  // From the front and to one side, so that the depth shows.
  aim(cloths, projectors) {
    const points = [...cloths.flatMap((cloth) => cloth.markers), ...projectors.map((each) => each.beam[0])];
    const ends = (pick) => [0, 1, 2].map((axis) => pick(...points.map((point) => point[axis])));
    const [low, high, { lines: [edge], upwards }] = [ends(Math.min), ends(Math.max), cloths[0]];
    this.up = Math.hypot(...upwards) ? upwards : [0, 1, 0];
    const across = edge?.length > 2 ? minus(edge.at(-1), edge[0]) : [this.up[1], this.up[2], this.up[0]];
    this.front = unit(cross(across, this.up));
    this.middle = low.map((value, axis) => (value + high[axis]) / 2);
    this.size = Math.hypot(...minus(high, low));
  }

  lens(width, height) {
    const level = turned(this.front, cross(this.up, this.front), this.yaw), back = turned(level, this.up, this.pitch);
    const right = cross(this.up, level), above = cross(back, right);
    const focal = 2.6 * this.zoom * Math.min(width, 1.3 * height);
    return (point) => {
      const local = minus(point, this.middle), scale = focal / Math.max(3 * this.size - dot(local, back), 0.1 * this.size);
      return [width / 2 + scale * dot(local, right), height / 2 - scale * dot(local, above)];
    };
  }
}
