// The names on the map. Large clusters go first, and zooming in makes room for small ones and for parts.
const MOST_COVERED = 0.22;
const MOST_TRIED = 1500;
const LONGEST_LINE = 22;
// A cluster that is wider than this on the screen has its parts named instead.
const SPLIT_PIXELS = 85;
const HIT_PIXELS = 4;
const FONT = getComputedStyle(document.body).fontFamily;
let labelBoxes = [];

// The member in the thick of a cluster, and one at the median distance from it.
function anchorOf(cluster) {
  cluster.anchors ??= [];
  if (!cluster.anchors[state.view]) {
    const { x, y } = data.views[state.view];
    const count = Math.min(48, cluster.to - cluster.from);
    const rows = range(0, count).map((at) => cluster.from + Math.floor((at * (cluster.to - cluster.from)) / count));
    const gap = (one, other) => Math.hypot(x[one] - x[other], y[one] - y[other]);
    const costs = rows.map((row) => rows.reduce((sum, other) => sum + Math.sqrt(gap(row, other)), 0));
    const row = rows[costs.indexOf(Math.min(...costs))];
    cluster.anchors[state.view] = [row, rows.sort((one, other) => gap(row, one) - gap(row, other))[count >> 1]];
  }
  return cluster.anchors[state.view];
}

// Among few hits, a name goes beside the cluster's middle hit, which may lie far from the cluster's own middle.
function labelledRow(cluster) {
  if (!hasFewHits()) return anchorOf(cluster)[0];
  const hits = range(cluster.from, cluster.to).filter(isSelected);
  return hits[hits.length >> 1];
}

function linesOf(cluster, most) {
  const [name, lines] = [nameOf(cluster), []];
  for (const part of name.startsWith("around ") ? name.split(/ (?=and )/) : name.split(/, (?![\d…])| · /)) {
    lines.push(part.length > LONGEST_LINE + 4 ? `${[...part].slice(0, LONGEST_LINE).join("")}…` : part);
  }
  return lines.slice(0, most);
}

function labelledClusters() {
  const { focus, found, cut } = state;
  const queue = (isGroup(focus) ? cut.parts.filter((part) => contains(focus, part)) : [focus]).slice(0, MOST_TRIED);
  const shown = [];
  for (const cluster of queue) {
    if (found && !foundIn(cluster)) continue;
    const [row, other] = anchorOf(cluster);
    const isWide = frame.zoom.k > 1.5 && Math.hypot(screenX[row] - screenX[other], screenY[row] - screenY[other]) > SPLIT_PIXELS;
    const parts = isWide && queue.length < 2 * MOST_TRIED ? childrenOf(cluster).filter((part) => part.name) : [];
    if (parts.length > 1) queue.push(...parts);
    else if (isOnScreen(labelledRow(cluster))) shown.push(cluster);
  }
  return found ? shown.sort((one, other) => foundIn(other) - foundIn(one)) : bySize(shown);
}

// hits : rows that no name may cover.
function drawLabels(hits) {
  const candidates = state.colouring.showsPictures ? [] : labelledClusters();
  const isDark = matchMedia("(prefers-color-scheme: dark)").matches;
  const isByCluster = state.colouring.name === "cluster";
  const largest = candidates.reduce((most, { size }) => Math.max(most, size), 1);
  let room = MOST_COVERED * frame.width * frame.height;
  labelBoxes = [];
  for (const cluster of candidates) {
    if (room < 0) break;
    const pixels = Math.round((frame.width < 500 ? 10 : 11) + (candidates.length > 30 ? 2.5 : 4) * Math.sqrt(cluster.size / largest));
    const lines = linesOf(cluster, candidates.length > 12 ? 2 : 3);
    context.font = `700 ${pixels}px ${FONT}`;
    const width = Math.max(...lines.map((line) => context.measureText(line).width)) + 8;
    const height = 1.12 * pixels * lines.length + 5;
    const row = labelledRow(cluster);
    const left = Math.max(0, Math.min(frame.width - width, screenX[row] - width / 2));
    const isFree = (top) => labelBoxes.every((box) => left > box.left + box.width || box.left > left + width || top > box.top + box.height || box.top > top + height);
    const isClear = (top) => hits.every((hit) => Math.abs(screenX[hit] - left - width / 2) > width / 2 + HIT_PIXELS || Math.abs(screenY[hit] - top - height / 2) > height / 2 + HIT_PIXELS);
    const shares = hits.length ? [0.5, 1.4, -0.4, 2, -1, 3, -2] : [0.5, 1, 0];
    const top = shares.map((share) => Math.max(0, Math.min(frame.height - height, screenY[row] - share * height))).find((one) => isFree(one) && isClear(one));
    if (top === undefined) continue;
    labelBoxes.push({ cluster, lines, pixels, left, top, width, height });
    room -= width * height;
  }
  byId("labels").replaceChildren(
    ...labelBoxes.map(({ cluster, lines, pixels, left, top, width }) => {
      const color = isByCluster ? d3.interpolateRgb(colourOf(cluster), isDark ? "#fff" : "#000")(0.5) : "";
      const style = { color, fontSize: `${pixels}px`, width: `${width}px`, translate: `${Math.round(left)}px ${Math.round(top + 2)}px` };
      return element("div", { style }, lines.join("\n"));
    }),
  );
}

function labelAt({ offsetX: x, offsetY: y }) {
  return labelBoxes.find(({ left, top, width, height }) => x >= left && x <= left + width && y >= top && y <= top + height)?.cluster;
}
