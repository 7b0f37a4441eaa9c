// The sample in two dimensions, coloured by the chosen cut.
const sample = data.map;
let places = [];

const isInFocus = (point) => sample.labels[state.focus.depth][point] === state.focus.label;

function drawMap() {
  const canvas = byId("map");
  const view = sample.views[state.view];
  const { clientWidth: width, clientHeight: height } = canvas;
  Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
  const context = canvas.getContext("2d");
  context.scale(devicePixelRatio, devicePixelRatio);

  // One scale for both axes, so that distances are not distorted.
  const spans = [Math.max(...view.x), Math.max(...view.y)];
  const scale = Math.min((width - 16) / (spans[0] || 1), (height - 16) / (spans[1] || 1));
  places = view.x.map((x, point) => [
    width / 2 + (x - spans[0] / 2) * scale,
    height / 2 - (view.y[point] - spans[1] / 2) * scale,
  ]);
  const radius = (places.length > 1000 ? 2.4 : 4) * Math.min(1, Math.sqrt(width / 560));
  for (const inFocus of [false, true]) {
    context.globalAlpha = inFocus ? 0.9 : 0.18;
    places.forEach(([x, y], point) => {
      if (isInFocus(point) !== inFocus) return;
      context.fillStyle = inFocus ? colour(state.depth, sample.labels[state.depth][point]) : "#8a93a3";
      context.beginPath();
      context.arc(x, y, radius, 0, 2 * Math.PI);
      context.fill();
    });
  }

  const which = places.length < data.n_rows ? "A random sample of" : "All";
  byId("map-note").textContent = `${which} ${counted(places.length, data.unit)}. ${view.note}`;
  const buttons = sample.views.map(({ name }, at) =>
    element("button", { pressed: at === state.view, onclick: () => choose({ view: at }) }, name),
  );
  byId("views").replaceChildren(...(buttons.length > 1 ? buttons : []));
}

function pointAt(event) {
  const gaps = places.map(([x, y]) => Math.hypot(x - event.offsetX, y - event.offsetY));
  const least = Math.min(...gaps);
  return least < 12 ? gaps.indexOf(least) : null;
}

// A point whose own cluster is too small to be listed stands for the finest listed one above it.
function listedCluster(point) {
  for (let depth = state.depth; ; depth--) {
    const cluster = cuts[depth].byLabel.get(sample.labels[depth][point]);
    if (cluster) return cluster;
  }
}

byId("map").onmousemove = (event) => {
  const point = pointAt(event);
  showTip(event, point === null ? "" : `${data.ids[sample.rows[point]]}\ncluster ${sample.labels[state.depth][point]}`);
};
byId("map").onmouseleave = (event) => showTip(event, "");
byId("map").onclick = (event) => {
  const point = pointAt(event);
  choose({ focus: point === null ? root : listedCluster(point) });
};
