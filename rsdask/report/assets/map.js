// The map: its points, zooming and the lasso.
const canvas = byId("map");
const context = canvas.getContext("2d");
// More points than this are written straight into the pixels, which is many times faster than drawing discs.
const MOST_DISCS = 4000;
const MARGIN = 28;
const PICTURE_PIXELS = 36;

const screenX = new Float32Array(nListed);
const screenY = new Float32Array(nListed);
const selected = new Uint8Array(nListed);
const visible = new Int32Array(nListed);
// A fixed shuffle, so that no cluster is always on top.
const drawOrder = Int32Array.from(range(0, nListed).sort((a, b) => (Math.imul(a, 2654435761) >>> 0) - (Math.imul(b, 2654435761) >>> 0)));
const extents = data.views.map(({ x, y }) => [x, y].map((values) => values.reduce((a, b) => Math.max(a, b))));
const frame = { width: 0, height: 0, zoom: d3.zoomIdentity, loop: null, pixels: null, waiting: false };
const loadedPictures = new Map();
let colours = [];
let packedColours = new Uint32Array(nListed);

const theme = (name) => getComputedStyle(canvas).getPropertyValue(name).trim();
const packed = (hex) => parseInt(`${hex.slice(5, 7)}${hex.slice(3, 5)}${hex.slice(1, 3)}`, 16);
const isOnScreen = (row) => screenX[row] >= 0 && screenX[row] < frame.width && screenY[row] >= 0 && screenY[row] < frame.height;

function drawMap(changes) {
  if ("cut" in changes || "colouring" in changes) {
    const { of, legend } = state.colouring.make();
    colours = range(0, nListed).map(of);
    packedColours = Uint32Array.from(colours, packed);
    byId("legend").replaceChildren(...legend);
    byId("colour").selectedIndex = colourings.indexOf(state.colouring);
  }
  markChosenValue();
  for (let row = 0; row < nListed; row++) selected[row] = isSelected(row);
  [...byId("views").children].forEach((button, view) => button.setAttribute("aria-pressed", view === state.view));
  const which = isSample ? `A sample of ${number(nListed)} of the ${counted(data.n_rows, data.unit)}, denser in small clusters` : `All ${counted(nListed, data.unit)}`;
  byId("map-note").textContent = `${which}. ${data.views[state.view].note}`;
  if ("view" in changes) d3.select(canvas).call(zoom.transform, d3.zoomIdentity);
  place();
  // A search shows where its hits are: closely if they are few, and else on the whole map.
  if ("query" in changes || "meant" in changes) fitSelection(isSearching() && hasFewHits() ? selection() : [], 0, 8);
  else if ("focus" in changes && frame.zoom.k > 1 && !range(state.focus.from, state.focus.to).some(isOnScreen)) fitSelection();
  repaint();
}

function repaint() {
  if (!frame.waiting) requestAnimationFrame(paint);
  frame.waiting = true;
}

// How the view's coordinates lie on the screen under a zoom. One scale for both axes, so that distances are not distorted.
function projection(zoom = frame.zoom) {
  const [spanX, spanY] = extents[state.view];
  const [width, height] = [canvas.clientWidth, canvas.clientHeight];
  const scale = zoom.k * Math.max(1e-9, Math.min((width - 2 * MARGIN) / (spanX || 1), (height - 2 * MARGIN) / (spanY || 1)));
  return { scale, left: zoom.applyX(width / 2) - (scale * spanX) / 2, top: zoom.applyY(height / 2) + (scale * spanY) / 2 };
}

function inView([x, y]) {
  const { scale, left, top } = projection();
  return [Math.round((x - left) / scale), Math.round((top - y) / scale)];
}

function place() {
  const { x, y } = data.views[state.view];
  const { scale, left, top } = projection();
  Object.assign(frame, { width: canvas.clientWidth, height: canvas.clientHeight });
  for (let row = 0; row < nListed; row++) {
    screenX[row] = left + scale * x[row];
    screenY[row] = top - scale * y[row];
  }
}

// The selected rows on the screen, and the others. They fill one array from its two ends, as this runs for every frame.
function visibleRows() {
  let [nLit, firstDimmed] = [0, nListed];
  for (let at = 0; at < nListed; at++) {
    const row = drawOrder[at];
    if (isOnScreen(row)) visible[selected[row] ? nLit++ : --firstDimmed] = row;
  }
  return [visible.subarray(0, nLit), visible.subarray(firstDimmed)];
}

function paint() {
  frame.waiting = false;
  const ratio = Math.min(2, devicePixelRatio);
  place();
  const [width, height] = [Math.round(frame.width * ratio), Math.round(frame.height * ratio)];
  if (!width || !height) return;
  if (!frame.pixels || canvas.width !== width || canvas.height !== height) {
    Object.assign(canvas, { width, height });
    frame.pixels = context.createImageData(width, height);
  }
  const [lit, dimmed] = visibleRows();
  const radius = Math.max(0.9, Math.min(4.5, 0.22 * Math.sqrt((frame.width * frame.height * frame.zoom.k) / nListed)));
  const isCrowded = lit.length + dimmed.length > MOST_DISCS;
  context.setTransform(ratio, 0, 0, ratio, 0, 0);
  if (isCrowded) {
    const pixels = new Uint32Array(frame.pixels.data.buffer).fill(0xff000000 | packed(theme("--card")));
    stamp(pixels, dimmed, radius, ratio, 0.16, packed(NO_VALUE));
    if (lit.length > MOST_DISCS) stamp(pixels, lit, radius, ratio, 0.8);
    context.putImageData(frame.pixels, 0, 0);
  } else {
    context.clearRect(0, 0, frame.width, frame.height);
    drawEdges();
    drawDiscs(dimmed, radius, 0.25, NO_VALUE);
  }
  if (lit.length <= MOST_DISCS) drawDiscs(lit, dimmed.length && lit.length < 300 ? Math.max(radius, lit.length < 30 ? 4 : 2.2) : radius, 0.85);
  context.globalAlpha = 1;
  if (state.colouring.showsPictures) drawPictures(lit);
  Object.assign(context, { strokeStyle: theme("--ink"), lineWidth: 1.5 });
  context.beginPath();
  if (frame.loop) for (const point of frame.loop) context.lineTo(...point);
  else if (state.row !== null) context.arc(screenX[state.row], screenY[state.row], radius + 5, 0, 2 * Math.PI);
  context.stroke();
  drawLabels(hasFewHits() ? lit : []);
}

function drawDiscs(rows, radius, opacity, colour) {
  context.globalAlpha = opacity;
  for (const row of rows) {
    context.fillStyle = colour ?? colours[row];
    context.beginPath();
    context.arc(screenX[row], screenY[row], radius, 0, 2 * Math.PI);
    context.fill();
  }
}

function stamp(pixels, rows, radius, ratio, opacity, colour) {
  const { width, height } = canvas;
  const reach = Math.ceil(radius * ratio);
  const [offsets, alphas] = [[], []];
  for (const dy of range(-reach, reach + 1)) {
    for (const dx of range(-reach, reach + 1)) {
      const cover = Math.min(1, radius * ratio + 0.5 - Math.hypot(dx, dy));
      if (cover > 0.1) offsets.push(dy * width + dx), alphas.push(Math.round(256 * opacity * cover));
    }
  }
  for (let next = 0; next < rows.length; next++) {
    const row = rows[next];
    const x = Math.round(screenX[row] * ratio);
    const y = Math.round(screenY[row] * ratio);
    if (x < reach || y < reach || x >= width - reach || y >= height - reach) continue;
    const own = colour ?? packedColours[row];
    for (let step = 0; step < offsets.length; step++) {
      // Red and blue are blended in one multiplication, and green in another.
      const at = y * width + x + offsets[step];
      const alpha = alphas[step];
      const under = pixels[at];
      const outer = (((own & 0xff00ff) * alpha + (under & 0xff00ff) * (256 - alpha)) >>> 8) & 0xff00ff;
      pixels[at] = 0xff000000 | outer | ((((own & 0xff00) * alpha + (under & 0xff00) * (256 - alpha)) >>> 8) & 0xff00);
    }
  }
}

// A network's edges: those of the selection, thinned where they would hide the nodes.
function drawEdges() {
  const [heads, tails] = data.edges;
  const shown = range(0, heads.length).filter((edge) => selected[heads[edge]] || selected[tails[edge]]);
  const step = Math.ceil(shown.length / MOST_DISCS);
  Object.assign(context, { strokeStyle: theme("--soft"), lineWidth: 0.6, globalAlpha: Math.max(0.09, Math.min(0.5, 7 / Math.sqrt(shown.length))) });
  for (let at = 0; at < shown.length; at += step) {
    context.beginPath();
    for (const row of [heads[shown[at]], tails[shown[at]]]) context.lineTo(screenX[row], screenY[row]);
    context.stroke();
  }
}

// As many as fit side by side.
function drawPictures(rows) {
  const drawn = [];
  for (const row of rows) {
    const overlaps = (other) => Math.max(Math.abs(screenX[row] - screenX[other]), Math.abs(screenY[row] - screenY[other])) < PICTURE_PIXELS;
    if (!pictures.pictures[row] || drawn.some(overlaps)) continue;
    drawn.push(row);
    if (!loadedPictures.has(row)) loadedPictures.set(row, element("img", { onload: repaint, src: pictureOf(row) }));
    const picture = loadedPictures.get(row);
    if (!picture.naturalWidth) continue;
    const scale = (PICTURE_PIXELS - 4) / Math.max(picture.naturalWidth, picture.naturalHeight);
    const [width, height] = [scale * picture.naturalWidth, scale * picture.naturalHeight];
    const box = [screenX[row] - width / 2, screenY[row] - height / 2, width, height];
    Object.assign(context, { strokeStyle: colours[row], lineWidth: 4 }).strokeRect(...box);
    context.drawImage(picture, ...box);
  }
}

const isLassoing = (event) => event.shiftKey || byId("lasso").getAttribute("aria-pressed") === "true";
const zoom = d3.zoom().scaleExtent([0.7, 3000]).clickDistance(4)
  .filter((event) => !event.button && (event.type === "wheel" || !isLassoing(event)))
  .on("zoom", ({ transform }) => {
    frame.zoom = transform;
    byId("tip").hidden = true;
    repaint();
    remember();
  });
const glide = () => d3.select(canvas).transition().duration(matchMedia("(prefers-reduced-motion)").matches ? 0 : 250);

// The point of the view that is in the middle, and the zoom. They mean the same in a window of any size.
const lookingAt = () => [...inView([canvas.clientWidth / 2, canvas.clientHeight / 2]), frame.zoom.k];

function lookAt([x, y, k], moved = glide()) {
  const { scale, left, top } = projection(d3.zoomIdentity);
  const middle = d3.zoomIdentity.translate(canvas.clientWidth / 2, canvas.clientHeight / 2);
  moved.call(zoom.transform, middle.scale(k).translate(-left - scale * x, scale * y - top));
}

// strays : the share on each side that must not keep the rest small.
function fitSelection(rows = selection(), strays = 1 / 40, closest = 40) {
  if (!rows.length || rows.length === nListed) return glide().call(zoom.transform, d3.zoomIdentity);
  const { x, y } = data.views[state.view];
  const [[left, right], [bottom, top]] = [x, y].map((along) => {
    const sorted = Float32Array.from(rows, (row) => along[row]).sort();
    const spared = Math.floor(rows.length * strays);
    return [sorted[spared], sorted.at(-1 - spared)];
  });
  const filling = Math.min(canvas.clientWidth / (right - left), canvas.clientHeight / (top - bottom)) / projection(d3.zoomIdentity).scale;
  lookAt([(left + right) / 2, (bottom + top) / 2, Math.max(1, Math.min(closest, 0.75 * filling))]);
}

function rowAt({ offsetX, offsetY }) {
  let [found, least] = [null, 14 ** 2];
  for (let row = 0; row < nListed; row++) {
    const gap = (screenX[row] - offsetX) ** 2 + (screenY[row] - offsetY) ** 2 + (selected[row] ? 0 : 25);
    if (gap < least) [found, least] = [row, gap];
  }
  return found;
}

function showTip(event, row) {
  const tip = Object.assign(byId("tip"), { hidden: row === null });
  if (row === null) return;
  const cluster = state.cut.ofRow[row];
  tip.replaceChildren(...rowContent(row, 300), element("small", {}, swatch(colourOf(cluster)), isolated(nameOf(cluster))));
  tip.style.left = `${Math.max(4, Math.min(event.clientX + 14, innerWidth - tip.offsetWidth - 20))}px`;
  tip.style.top = `${Math.max(4, Math.min(event.clientY + 16, innerHeight - tip.offsetHeight - 4))}px`;
}

let endedLasso = false;
d3.select(canvas).call(zoom);
canvas.onpointerdown = (event) => {
  endedLasso = false;
  if (!isLassoing(event)) return;
  frame.loop = [];
  canvas.setPointerCapture(event.pointerId);
};
canvas.onpointermove = (event) => {
  if (frame.loop) frame.loop.push([event.offsetX, event.offsetY]), repaint();
  else if (!event.buttons) showTip(event, rowAt(event));
};
canvas.onpointerup = canvas.onpointercancel = () => {
  const { loop } = frame;
  frame.loop = null;
  if (!(loop?.length > 2)) return;
  endedLasso = true;
  byId("lasso").setAttribute("aria-pressed", false);
  choose({ focus: root, lasso: { view: state.view, corners: loop.map(inView) } });
};
canvas.onpointerleave = (event) => showTip(event, null);
canvas.onclick = (event) => {
  if (endedLasso) return;
  const row = rowAt(event);
  if (row === null) return choose({ focus: labelAt(event) ?? root, row });
  const isWithin = state.focus !== root && !isGroup(state.focus) && isSelected(row);
  choose({ row, focus: isWithin ? state.focus : state.cut.ofRow[row] });
};
canvas.onkeydown = (event) => {
  const shift = (x, y) => () => d3.select(canvas).call(zoom.translateBy, (60 * x) / frame.zoom.k, (60 * y) / frame.zoom.k);
  const action = {
    ArrowLeft: shift(1, 0), ArrowRight: shift(-1, 0), ArrowUp: shift(0, 1), ArrowDown: shift(0, -1),
    "+": byId("zoom-in").onclick, "=": byId("zoom-in").onclick, "-": byId("zoom-out").onclick,
    0: () => glide().call(zoom.transform, d3.zoomIdentity),
  }[event.key];
  if (!action || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  action();
};

byId("zoom-in").onclick = () => glide().call(zoom.scaleBy, 1.8);
byId("zoom-out").onclick = () => glide().call(zoom.scaleBy, 1 / 1.8);
byId("fit").onclick = () => fitSelection();
byId("lasso").onclick = () => byId("lasso").setAttribute("aria-pressed", !isLassoing({}));
if (data.views.length > 1) byId("views").append(...data.views.map(({ name }, view) => element("button", { onclick: () => choose({ view }) }, name)));
new ResizeObserver(repaint).observe(canvas);
matchMedia("(prefers-color-scheme: dark)").onchange = repaint;
