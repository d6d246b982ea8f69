// The lab's map. All that comes from the lab is set as text, never as markup.

const [WIDTH, HEIGHT] = [1800, 900];
const byId = (id) => document.getElementById(id);

/** The last answers of the server, and what the user has picked. The address keeps the picks. */
let state = { nodes: [], links: [], places: [], failed: [] };
let overlays = { paths: [], trees: [] };
let trace = null;
const picked = new URLSearchParams(location.hash.slice(1));

async function get(url) {
  const response = await fetch(url);
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

function shape(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

const isOnEarth = () => state.places.some(Boolean);

/** With no geography: columns, by the hops from the first node. */
function columns() {
  const depths = [];
  state.nodes.forEach((_, start) => {
    if (start in depths) return;
    depths[start] = 0;
    const waiting = [start];
    for (const node of waiting) {
      for (const [from, to] of state.links) {
        if (from !== node || to in depths) continue;
        depths[to] = depths[from] + 1;
        waiting.push(to);
      }
    }
  });
  const count = Math.max(...depths) + 1;
  return depths.map((depth, node) => {
    const column = depths.flatMap((other, index) => (other === depth ? [index] : []));
    return [((depth + 0.5) * WIDTH) / count, ((column.indexOf(node) + 0.5) * HEIGHT) / column.length];
  });
}

/** Each node's point. One with no place of its own stands beside a neighbour. */
function layout() {
  if (!isOnEarth()) return columns();
  const points = state.places.map((place) => place && [(place[1] + 180) * 5, (90 - place[0]) * 5]);
  for (let isGrowing = true; isGrowing; ) {
    const next = state.links.filter(([from, to]) => points[from] && !points[to]);
    next.forEach(([from, to]) => (points[to] = [points[from][0] - 12, points[from][1] + 20]));
    isGrowing = next.length > 0;
  }
  return points.map((point, node) => point ?? [30 + 30 * node, HEIGHT - 30]);
}

/** Path data between two points, the short way round the Earth. `bend` parts parallel links. */
function line([x1, y1], [x2, y2], bend = 0) {
  if (!isOnEarth()) return `M${x1} ${y1}Q${(x1 + x2) / 2} ${(y1 + y2) / 2 + bend} ${x2} ${y2}`;
  const turn = WIDTH * Math.round((x2 - x1) / WIDTH);
  // Over a pole, the two ends lie far apart on the map.
  const edge = y1 < HEIGHT / 2 ? 0 : HEIGHT;
  const isPolar = Math.abs(x2 - turn - x1) > WIDTH * 0.4 && Math.max(Math.abs(y1 - edge), Math.abs(y2 - edge)) < HEIGHT / 5;
  if (isPolar) return `M${x1} ${y1}V${edge}M${x2} ${y2}V${edge}`;
  return `M${x1} ${y1}L${x2 - turn} ${y2}` + (turn ? `M${x1 + turn} ${y1}L${x2} ${y2}` : "");
}

function drawLinks(points) {
  const pairs = new Map();
  for (const [from, to, , isCut, , mbps] of state.links) {
    const key = [Math.min(from, to), Math.max(from, to)].join();
    if (!pairs.has(key)) pairs.set(key, [[], []]);
    pairs.get(key)[Number(from > to)].push({ isCut, mbps });
  }
  const drawn = { idle: "", light: "", busy: "", heavy: "", cut: "" };
  for (const [key, [there, back]] of pairs) {
    const [a, b] = key.split(",").map((node) => points[node]);
    there.forEach((way, index) => {
      const other = back[index] ?? way;
      const mbps = Math.max(way.mbps, other.mbps);
      const load = mbps === 0 ? "idle" : mbps < 1 ? "light" : mbps < 100 ? "busy" : "heavy";
      drawn[way.isCut || other.isCut ? "cut" : load] += line(a, b, 90 * (index - (there.length - 1) / 2));
    });
  }
  byId("links").replaceChildren(...Object.entries(drawn).map(([kind, d]) => shape("path", { class: kind, d })));
}

function drawNodes(points) {
  const group = byId("nodes");
  const names = state.nodes.map((node) => node.name);
  if ([...group.children].map((each) => each.dataset.name).join() !== names.join()) {
    const mark = ({ name, role, in_orbit }) => {
      const isNamed = !in_orbit && (role !== "host" || !isOnEarth());
      const radius = in_orbit || !isNamed ? (names.length > 500 ? 2.5 : 5) : 9;
      const made = shape("g", { "data-name": name }, shape("circle", { r: radius }, shape("title", {}, name)));
      if (isNamed) made.append(shape("text", { x: 13, y: -11 }, name));
      made.addEventListener("click", () => pick("node", name));
      return made;
    };
    group.replaceChildren(...state.nodes.map(mark));
  }
  state.nodes.forEach(({ name, role }, node) => {
    const marks = [role, state.failed.includes(node) && "failed", picked.get("node") === name && "selected"];
    group.children[node].setAttribute("class", marks.filter(Boolean).join(" "));
    group.children[node].setAttribute("transform", `translate(${points[node]})`);
  });
}

const indexOf = (name) => state.nodes.findIndex((node) => node.name === name);
const ms = (value) => `${value.toFixed(1)} ms`;

/** What can be shown, by its name in the menu: a function that gives its links and its caption. */
function choices() {
  const all = new Map([["nothing", () => [[], ""]]]);
  all.set("a packet's path", () => {
    if (!trace) return [[], "tracing…"];
    const hops = trace.hops ?? [];
    const delay = hops.reduce((sum, hop) => sum + hop.measured_ms, 0);
    return [hops.map((hop) => [hop.from, hop.to]), trace.failure ?? `${hops.length} hops, ${ms(delay)}`];
  });
  for (const path of overlays.paths) {
    all.set(`label path ${path.name} from ${path.from}`, () => {
      const routes = path.routes.filter((route) => route.active).map((route) => route.forward);
      const delayOf = (step) => state.links.find(([from, , port]) => from === indexOf(step.node) && port === step.out_port)?.[4];
      const delays = routes.map((steps) => ms(steps.reduce((sum, step) => sum + (delayOf(step) ?? 0), 0)));
      return [routes.flat().map((step) => [step.node, step.next]), [`${path.name} is ${path.state}`, ...delays].join(", ")];
    });
  }
  for (const { group, sender, members } of overlays.trees) {
    all.set(`tree ${sender} to ${group}`, () => [
      members.flatMap(({ path }) => path.slice(1).map((node, index) => [path[index], node])),
      members.map((member) => `${member.node} ${ms(member.delay_ms)}`).join(", ") || "no members",
    ]);
  }
  return all;
}

/** Gives a menu its options, and leaves it alone if it has them, since it may be open. */
function fill(id, options, usual) {
  const menu = byId(id);
  if ([...menu.options].map((option) => option.text).join() !== options.join()) {
    menu.replaceChildren(...options.map((text) => new Option(text)));
  }
  const value = options.includes(picked.get(id)) ? picked.get(id) : usual;
  if (menu.value !== value) menu.value = value;
}

function draw() {
  const [points, all] = [layout(), choices()];
  const ends = state.nodes.filter((node) => ["host", "gateway"].includes(node.role));
  const hosts = ends.filter((node) => node.role === "host");
  const usual = (hosts.length > 1 ? hosts : ends).map((node) => node.name);
  fill("overlay", [...all.keys()], "nothing");
  ["from", "to"].forEach((id, index) => fill(id, ends.map((node) => node.name), usual[index]));
  byId("ends").hidden = byId("overlay").value !== "a packet's path";
  byId("land").setAttribute("visibility", isOnEarth() ? "visible" : "hidden");
  drawLinks(points);
  drawNodes(points);
  const [links, caption] = all.get(byId("overlay").value)();
  const known = links.map((pair) => pair.map((name) => points[indexOf(name)])).filter((pair) => pair.every(Boolean));
  byId("chosen").replaceChildren(shape("path", { class: "chosen", d: known.map(([a, b]) => line(a, b)).join("") }));
  byId("caption").textContent = caption;
  const cuts = new Set(state.links.filter((link) => link[3]).map(([from, to]) => [from, to].sort().join())).size;
  const time = `${Math.floor(state.time_s)} s${state.paused ? ", paused" : ""}`;
  byId("summary").textContent = `lab ${state.lab} · ${state.nodes.length} nodes · ${state.links.length / 2} links, ${cuts} cut · ${time}`;
}

function table(title, headings, rows) {
  if (rows.length === 0) return "";
  const row = (tag, cells) => element("tr", ...cells.map((cell) => element(tag, String(cell ?? "–"))));
  return element("table", element("caption", title), row("th", headings), ...rows.map((cells) => row("td", cells)));
}

function tablesOf(node) {
  const names = new Map(Object.entries(node.peers).map(([name, id]) => [id, name]));
  const entries = (kind, cells) => node.entries.filter(([entry]) => kind in entry).map(([entry, source]) => [...cells(entry[kind]), source]);
  return [
    `id ${node.id}` + (node.location ? `, at location ${node.location}` : ""),
    table("Ports", ["port", "neighbour", "state", "free Mbit/s"], node.ports.map((each) => [each.port, each.neighbor, each.state, each.available_mbps])),
    table("Multicast trees", ["group", "session", "parent", "ports"], node.trees.map((each) => [each.group, each.session, each.parent, [...each.children, ...each.local]])),
    table("Label paths", ["path", "in", "out", "port"], node.segments.map((each) => [each.name, each.in_label, each.out_label, each.out_port])),
    table("Drops", ["reason", "packets"], Object.entries(node.drops)),
    table("IP routes", ["source", "routes"], Object.entries(node.routes).filter(([, count]) => count > 0)),
    table("Labels", ["in", "out", "port", "source"], entries("label", (each) => [each.incoming, each.outgoing, each.port])),
    table("Sessions", ["session", "ports", "source"], entries("session", (each) => [each.session, each.ports])),
    table("Destinations", ["node", "primary", "secondary", "source"], entries("destination", (each) => [names.get(each.node) ?? each.node ?? "default", each.primary, each.secondary])),
    node.more ? `and ${node.more} more entries` : "",
  ];
}

async function showNode() {
  const name = picked.get("node");
  if (!name) return;
  const parts = await get(`node?name=${encodeURIComponent(name)}`).then(tablesOf, (error) => [error.message]);
  if (name === picked.get("node")) byId("tables").replaceChildren(element("h2", name), ...parts);
}

async function followPacket() {
  if (byId("ends").hidden) return;
  trace = await get(`trace?from=${byId("from").value}&to=${byId("to").value}`).catch((error) => ({ failure: error.message }));
}

async function followLab() {
  [state, overlays] = await Promise.all([get("state"), get("overlays")]);
  draw();
}

function pick(key, value) {
  picked.set(key, value);
  history.replaceState(null, "", `#${picked}`);
  if (key !== "node") trace = null;
  draw();
  showNode();
}

/** Does `work` for ever, with a pause after each time. */
async function repeat(work, pause) {
  for (;;) {
    await work().catch((error) => (byId("summary").textContent = error.message));
    await new Promise((resume) => setTimeout(resume, pause));
  }
}

for (const id of ["overlay", "from", "to"]) byId(id).addEventListener("change", () => pick(id, byId(id).value));
repeat(followLab, 700);
repeat(showNode, 2000);
repeat(followPacket, 1500);
