// The embedded tree, the reader's choices, and small helpers. Text enters the page only as text nodes.
const data = JSON.parse(document.getElementById("data").textContent);
const PALETTE = ["#5b8fd9", "#f0923b", "#57b368", "#e5646a", "#a584d6", "#49bcc6", "#e58cc4", "#c9b935", "#b3835f", "#8fb4ee", "#f5c07a", "#9ad48f"];

const byId = (id) => document.getElementById(id);
const number = (value) => value.toLocaleString("en-US");
const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;
const share = (size) => (size / data.n_rows < 0.001 ? "<0.1%" : `${((100 * size) / data.n_rows).toFixed(1)}%`);

function element(tag, properties = {}, ...children) {
  const { style, pressed, ...rest } = properties;
  const made = Object.assign(document.createElement(tag), rest);
  Object.assign(made.style, style);
  if (pressed !== undefined) made.setAttribute("aria-pressed", pressed);
  made.append(...children);
  return made;
}

// Cuts run from coarse to fine, and their clusters from large to small. `start` is a position in leaf order.
const cuts = data.cuts;
cuts.forEach((cut, depth) => {
  cut.clusters = cut.number.map((label, rank) => {
    const parent = depth ? cuts[depth - 1].clusters[cut.parent[rank]] : null;
    const size = cut.size[rank];
    const start = parent ? parent.start + parent.filled : 0;
    if (parent) parent.filled += size;
    const [representative, ...examples] = cut.rows[rank].map((at) => data.ids[at]);
    return { depth, label, rank, parent, size, start, filled: 0, representative, examples };
  });
  cut.byLabel = new Map(cut.clusters.map((cluster) => [cluster.label, cluster]));
});
const root = cuts[0].clusters[0];
const state = { depth: data.first_cut, focus: root, view: 0, listed: 100 };

function ancestor(cluster, depth) {
  while (cluster.depth > depth) cluster = cluster.parent;
  return cluster;
}

const isInside = (cluster, other) => ancestor(cluster, other.depth) === other;

// The largest clusters get the palette; the golden angle keeps the others' hues apart.
function colour(depth, label) {
  const rank = cuts[depth].byLabel.get(label)?.rank;
  return PALETTE[rank] ?? `hsl(${(label * 137.508) % 360} ${48 + (label % 3) * 10}% ${58 + (label % 4) * 4}%)`;
}

const describe = (cluster) =>
  `${cuts[cluster.depth].name}, cluster ${cluster.label}: ${counted(cluster.size, data.unit)} (${share(cluster.size)})`;

function showTip(event, text) {
  const tip = Object.assign(byId("tip"), { hidden: !text, textContent: text });
  tip.style.left = `${Math.max(4, Math.min(event.clientX + 12, innerWidth - tip.offsetWidth - 20))}px`;
  tip.style.top = `${Math.min(event.clientY + 16, innerHeight - tip.offsetHeight - 4)}px`;
}

function choose(changes) {
  Object.assign(state, { listed: 100 }, changes);
  byId("tip").hidden = true;
  draw();
}
