// The connection to the show, the black-out, and whether what the page shows is still true.
import { colourOf, element, Panel } from "./panel.js";
import { Stage } from "./stage.js";

const STALE_MS = 1500, RETRY_MS = 500, GIVE_UP_MS = 5000, WRONG_TOKEN = 4001, MAX_NAMES = 12;
const CONDITIONS = [[2, "missing", "Missing"], [1, "doubted", "Doubted"], [3, "faulty", "Fallen off or stuck"]];
const $ = (id) => document.getElementById(id);
const panel = new Panel($("panel"), send), stage = new Stage(document.querySelector("canvas"));
let socket, status, heardAt = -Infinity, openedAt = 0, readAt = 0, darkSince = null, unsent = false;

function send(key, value) {
  const open = socket?.readyState === WebSocket.OPEN;
  if (open) socket.send(JSON.stringify([key, value]));
  return open;
}

function connect() {
  const own = (socket = new WebSocket(`ws://${location.host}/`));
  openedAt = performance.now();
  own.onopen = () => {
    own.send(location.hash.replace(/^#(token=)?/, ""));
    if (unsent) send("blackout", true);
  };
  own.onmessage = ({ data }) => {
    own.send("next");
    [status, heardAt, $("token").hidden] = [JSON.parse(data), performance.now(), true];
    if (status.controls.blackout) unsent = false;
    document.title = `${status.title} - jaxsar`;
    panel.show(status);
    stage.show(status);
    if (heardAt - readAt > 300) {
      readAt = heardAt;
      $("readings").replaceChildren(...readings());
    }
    showState();
  };
  own.onclose = ({ code }) => {
    if (code === WRONG_TOKEN) $("token").hidden = false;
  };
}

// A connection that a network has dropped may never close by itself.
function keepConnected() {
  const silent = performance.now() - Math.max(heardAt, openedAt) > GIVE_UP_MS;
  if ($("token").hidden && (socket.readyState === WebSocket.CLOSED || silent)) {
    socket.close();
    connect();
  }
}

function showState() {
  const now = performance.now(), stale = now - heardAt > STALE_MS, dark = Boolean(status?.controls.blackout);
  darkSince = dark ? darkSince ?? now : null;
  document.body.className = stale ? "stale" : dark ? "dark" : "";
  $("panel").disabled = stale;
  $("lift").hidden = !dark || stale;
  let words = dark ? "BLACKED OUT" : status?.controls.faded ? "FADED OUT" : status?.title;
  if (stale) words = status ? `NO WORD FROM THE SHOW for ${Math.floor((now - heardAt) / 1000)} s` : "Not connected";
  $("state").textContent = words + (unsent ? ". The black-out is not confirmed." : "");
}

function readings() {
  const line = (...parts) => element("div", {}, ...parts);
  const toned = (tone, text) => element("span", { className: tone }, text);
  const named = (kind, name) => {
    const title = element("b", {}, `${name}: `);
    title.style.color = colourOf(status, kind, name);
    return title;
  };
  const lines = status.troubles.map((trouble) => line(toned("doubted", trouble)));
  for (const [name, cloth] of Object.entries(status.cloths)) {
    const tracking = cloth.state === "tracking", [ahead, late] = (cloth.errors ?? []).map((each) => (1e3 * each).toFixed(1));
    const tone = tracking ? "seen" : ["compiling", "searching"].includes(cloth.state) ? "doubted" : "missing";
    lines.push(line(named("cloth", name), toned(tone, cloth.state), `, ${cloth.line}`));
    if (cloth.errors) lines.push(line(`Error ${ahead} mm; with no forecast ${late} mm`));
    for (const [condition, tone, title] of tracking ? CONDITIONS : []) {
      const names = cloth.names.filter((_, marker) => cloth.conditions[marker] === condition);
      const more = names.length > MAX_NAMES ? ` and ${names.length - MAX_NAMES} more` : "";
      if (names.length) lines.push(line(toned(tone, `${title}: ${names.slice(0, MAX_NAMES).join(", ")}${more}`)));
    }
  }
  for (const [name, each] of Object.entries(status.projectors)) lines.push(line(named("projector", name), each.line));
  for (const [name, text] of Object.entries(status.sources)) lines.push(line(named("source", name), text));
  return lines;
}

function blackOut() {
  unsent = true;
  send("blackout", true);
  showState();
}

// A press acts before the finger is lifted. A click is for the keyboard.
$("blackout").onpointerdown = $("blackout").onclick = blackOut;
$("lift").onclick = () => performance.now() - darkSince > 500 && send("blackout", false);
$("token").onsubmit = (event) => {
  event.preventDefault();
  location.hash = `token=${$("token").elements.token.value.trim().replace(/.*token=/, "")}`;
  connect();
};
connect();
setInterval(keepConnected, RETRY_MS);
setInterval(showState, 200);
