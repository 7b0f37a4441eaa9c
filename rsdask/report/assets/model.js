// The embedded tree, and small helpers. Users' text enters the page only as text nodes.
const data = JSON.parse(document.getElementById("data").textContent);
const PALETTE = [
  "#4e79d6", "#f28e2b", "#3fa95b", "#e1545a", "#9a6fd6", "#27b3bf", "#e87fc0", "#b8b21f", "#a9714b", "#7fb1f0",
  "#1f7f74", "#f2b84b", "#b23a78", "#8ccb62", "#5b54b8", "#f2907e", "#66869e", "#c9a0ec", "#c4621a", "#5fd0a8",
];
const [MOST_SIBLINGS, GROUP, FEWEST_GROUPS] = [16, 12, 8];
const PARTS = 4;

const byId = (id) => document.getElementById(id);
const number = (value) => value.toLocaleString("en-US");
const rounded = (value) => (Math.abs(value) >= 1e15 ? value.toPrecision(4) : String(Math.abs(value) >= 1000 ? Math.round(value) : +value.toPrecision(4)));
const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;
const percent = (share) => (share < 0.001 ? "<0.1%" : `${(100 * share).toFixed(share < 0.1 || (share > 0.99 && share < 0.9999) ? 1 : 0)}%`);
const range = (from, to) => Array.from({ length: to - from }, (_, at) => from + at);

function element(tag, properties = {}, ...children) {
  const { style, attributes = {}, ...rest } = properties;
  const made = Object.assign(document.createElement(tag), rest);
  Object.assign(made.style, style);
  for (const [name, value] of Object.entries(attributes)) if (value !== undefined) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

const isolated = (...content) => element("bdi", {}, ...content);
const swatch = (background) => element("span", { className: "swatch", style: { background } });

// A list is one stop for the Tab key, wherever the arrows have moved within it.
function keepOneTabStop(list) {
  list.addEventListener("focusin", ({ target }) => {
    if (target.parentNode === list) for (const item of list.children) item.tabIndex = item === target ? 0 : -1;
  });
}

function moveByArrows(list) {
  keepOneTabStop(list);
  list.addEventListener("keydown", (event) => {
    const { previousElementSibling: previous, nextElementSibling: next } = event.target;
    const targets = { ArrowUp: previous, ArrowLeft: previous, ArrowDown: next, ArrowRight: next, Home: list.firstElementChild, End: list.lastElementChild };
    if (!(event.key in targets) || event.altKey) return;
    event.preventDefault();
    targets[event.key]?.focus();
  });
}

function runningSums(values) {
  const sums = new Float64Array(values.length + 1);
  values.forEach((value, at) => (sums[at + 1] = sums[at] + value));
  return sums;
}

// The golden angle keeps the hues beyond the palette apart.
const colourAt = (rank) => PALETTE[rank] ?? d3.hcl((rank * 137.508) % 360, 42 + (rank % 3) * 11, 50 + (rank % 4) * 8).formatHex();

// Rows lie in the order of the tree's leaves. A leaf is one row, or in a large tree a small cluster with a few rows listed.
const { gaps, numbers } = data.leaves;
const nLeaves = gaps.length;
const nListed = data.positions.length;
const isSample = nListed < data.n_rows;
const rowsBefore = runningSums(data.leaves.sizes);
const listedBefore = runningSums(data.leaves.listed);
const leafOf = new Int32Array(nListed);
data.leaves.listed.forEach((_, leaf) => leafOf.fill(leaf, listedBefore[leaf], listedBefore[leaf + 1]));
// The listed rows of a leaf share its size, by their own weights if they have any.
const listedWeights = data.weights ? data.leaves.listed.map(() => 0) : data.leaves.listed;
data.weights?.forEach((weight, row) => (listedWeights[leafOf[row]] += weight));
const weightOf = (row) => (data.leaves.sizes[leafOf[row]] * (data.weights?.[row] ?? 1)) / listedWeights[leafOf[row]];
const idOf = (row) => data.ids?.[row] ?? String(data.positions[row]);
const columnsOf = (...kinds) => data.columns.filter((column) => kinds.includes(column.kind));
const cellOf = (column, row) => column.written?.[row] ?? (column.codes ? column.values[column.codes[row]] : String(column.cells[row] ?? ""));
const valueName = (column, code) => column.values[code] || "(empty)";
const [pictures] = columnsOf("image");
const pictureOf = (row) => (pictures?.pictures[row] ? `data:image/webp;base64,${pictures.pictures[row]}` : null);

// A cluster is a stretch of leaves; `gaps` holds the number of clusters at which one begins with each leaf.
const described = new Map(data.clusters.map((cluster) => [cluster.leaves.join(), cluster]));
const clusters = new Map();

function clusterAt(start, stop) {
  const key = `${start},${stop}`;
  if (!clusters.has(key)) {
    const size = rowsBefore[stop] - rowsBefore[start];
    // The larger child comes first, and so keeps its parent's colour as the cut moves.
    const cluster = { start, stop, size, from: listedBefore[start], to: listedBefore[stop], rank: gaps[start] - 1, central: [] };
    clusters.set(key, Object.assign(cluster, described.get(key)));
  }
  return clusters.get(key);
}

const root = clusterAt(0, nLeaves);
const contains = (outer, inner) => outer.start <= inner.start && inner.stop <= outer.stop;

// The smallest clusters come without a name, and go by one of their rows.
function nameOf(cluster) {
  const cell = cluster.name ?? columnsOf("text", "category").map((column) => cellOf(column, cluster.from)).find(Boolean);
  return cluster.name ?? (cell ? `“${cell.slice(0, 60)}”` : `${cluster.size > 1 ? "around " : ""}${idOf(cluster.from)}`);
}

const borders = (cluster, k) => range(cluster.start + 1, cluster.stop).filter((leaf) => gaps[leaf] <= k);
const splitAt = (cluster, leaves) => [cluster.start, ...leaves].map((start, at) => clusterAt(start, leaves[at] ?? cluster.stop));
const split = (cluster, k) => splitAt(cluster, borders(cluster, k));

const bySize = (parts) => parts.toSorted((one, other) => other.size - one.size);

function cutAt(k) {
  const parts = split(root, k);
  const firsts = new Map(parts.map((part) => [part, numbers.slice(part.start, part.stop).reduce((a, b) => Math.min(a, b))]));
  const ordered = parts.toSorted((one, other) => firsts.get(one) - firsts.get(other));
  const ofRow = new Array(nListed);
  for (const part of parts) ofRow.fill(part, part.from, part.to);
  return { k, parts: bySize(parts), ofRow, numbers: new Map(ordered.map((part, at) => [part, k === data.lasting?.length ? data.lasting[at] : at])), children: new Map() };
}

const isGroup = (cluster) => state.cut.ofRow[cluster.from] !== state.cut.ofRow[cluster.to - 1];
const colourOf = (cluster) => colourAt(state.cut.ofRow[cluster.from].rank);
const hasChildren = (cluster) => isGroup(cluster) || (cluster.stop - cluster.start > 1 && cluster.size > 2 * PARTS);

// The largest subtrees with few enough of the cut's clusters; as `Outline.branches` in outline.py.
function groupsIn(cluster) {
  const leaves = borders(cluster, state.cut.k);
  const most = leaves.length < MOST_SIBLINGS ? 1 : Math.max(GROUP, Math.floor((leaves.length + 1) / FEWEST_GROUPS));
  // The subtree that a border splits reaches to the nearest earlier border on either side.
  const [lefts, rights, waiting] = [[], leaves.map(() => leaves.length), []];
  leaves.forEach((leaf, at) => {
    while (waiting.length && gaps[leaves[waiting.at(-1)]] > gaps[leaf]) rights[waiting.pop()] = at;
    lefts[at] = waiting.at(-1) ?? -1;
    waiting.push(at);
  });
  return splitAt(cluster, leaves.filter((_, at) => rights[at] - lefts[at] > most));
}

function firstParts(cluster) {
  const inner = Int32Array.from(gaps.slice(cluster.start + 1, cluster.stop)).sort();
  return split(cluster, inner[Math.min(PARTS - 1, inner.length) - 1]);
}

function childrenOf(cluster) {
  const { children } = state.cut;
  if (!hasChildren(cluster)) return [];
  if (!children.has(cluster)) children.set(cluster, bySize(isGroup(cluster) ? groupsIn(cluster) : firstParts(cluster)));
  return children.get(cluster);
}

// From the root down to this cluster, or to the smallest one shown that holds it.
function pathTo(cluster) {
  const path = [root];
  for (let next; path.at(-1) !== cluster && (next = childrenOf(path.at(-1)).find((child) => contains(child, cluster))); ) path.push(next);
  return path;
}
