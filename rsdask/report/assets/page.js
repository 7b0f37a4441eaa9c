// The tables and bar charts, and what ties the page together.
function fillTable(table, headings, rows, firstText) {
  const cells = (tag, values) =>
    values.map((value, at) => element(tag, { className: at >= firstText ? "text" : "" }, ...[value].flat()));
  const lines = rows.map(({ values, current, onclick }) => {
    const onkeydown = (event) => event.key === "Enter" && onclick();
    return element("tr", { className: current ? "current" : "", tabIndex: 0, onclick, onkeydown }, ...cells("td", values));
  });
  table.replaceChildren(element("thead", {}, element("tr", {}, ...cells("th", headings))), element("tbody", {}, ...lines));
}

function fillBars(box, bars) {
  const longest = Math.max(...bars.map(([, value]) => value)) || 1;
  box.replaceChildren(
    ...bars.flatMap(([name, value, text]) => [
      element("span", {}, name),
      element("i", { style: { width: value ? `max(2px, ${(100 * value) / longest}%)` : "0" } }),
      element("span", {}, text),
    ]),
  );
}

function fillTerms(list, entries) {
  list.append(...entries.map(([term, text]) => element("div", {}, element("dt", {}, term), element("dd", {}, text))));
}

function drawClusters() {
  const { focus, depth } = state;
  const cut = cuts[depth];
  const wanted = byId("search").value.toLowerCase();
  const narrowed = focus !== root && focus.depth < depth;
  const found = cut.clusters.filter(
    (cluster) =>
      (!narrowed || isInside(cluster, focus)) &&
      [cluster.representative, ...cluster.examples].some((id) => id.toLowerCase().includes(wanted)),
  );
  const rows = found.slice(0, state.listed).map((cluster) => ({
    current: focus !== root && isInside(focus, cluster),
    onclick: () => choose({ focus: cluster === focus ? root : cluster }),
    values: [
      [element("span", { className: "swatch", style: { background: colour(depth, cluster.label) } }), `${cluster.label}`],
      number(cluster.size),
      share(cluster.size),
      idChip(cluster.representative),
      cluster.examples.map(idChip),
    ],
  }));
  fillTable(byId("clusters"), ["Cluster", "Size", "Share", "Representative", "Examples"], rows, 3);
  byId("more").hidden = found.length <= state.listed;
  byId("clusters-note").textContent = [
    found.length < cut.count ? `${number(found.length)} of ${counted(cut.count, "cluster")}` : counted(cut.count, "cluster"),
    narrowed ? `, inside cluster ${focus.label} of ${cuts[focus.depth].name.toLowerCase()}` : "",
    ", largest first. ",
    cut.clusters.length < cut.count ? "For all of them, run “rsdask clusters”. " : "",
    `A representative is a central ${data.unit} of ${data.estimated ? "a sample of " : ""}its cluster.`,
  ].join("");
}

function drawSizes() {
  const cut = cuts[state.depth];
  const bars = cut.histogram.map((count, bin) => [
    bin ? `${number(2 ** bin)} to ${number(2 ** (bin + 1) - 1)}` : "1",
    count,
    number(count),
  ]);
  fillBars(byId("sizes"), bars.slice(cut.histogram.findIndex(Boolean)));
  byId("sizes-note").textContent = `The ${counted(cut.count, "cluster")}, counted by their number of ${data.unit}s.`;
}

function drawLevels() {
  const scores = Object.entries({ recall: "Recall", modularity: "Modularity", tpr: "TPR" }).filter(([key]) =>
    cuts.some((cut) => cut[key] !== null),
  );
  const rows = cuts.map((cut, depth) => ({
    current: depth === state.depth,
    onclick: () => choose({ depth }),
    values: [
      cut.name,
      ...[cut.count, cut.median, cut.largest].map(number),
      ...scores.map(([key]) => cut[key]?.toFixed(3) ?? ""),
      cut.note,
    ],
  }));
  const headings = ["Cut", "Clusters", "Median", "Largest", ...scores.map(([, name]) => name), "Notes"];
  fillTable(byId("levels"), headings, rows, headings.length - 1);
  byId("levels-note").textContent = scores.some(([key]) => key === "recall")
    ? "Recall is the share of sampled nodes whose true nearest neighbour was found."
    : "";
}

function draw() {
  [...byId("cuts").children].forEach((button, depth) => button.setAttribute("aria-pressed", depth === state.depth));
  drawTree();
  drawMap();
  drawClusters();
  drawSizes();
  drawLevels();
}

fillTerms(byId("tiles"), data.tiles);
fillTerms(byId("options"), data.options);
fillBars(byId("stages"), data.stages.map(([name, seconds]) => [name, seconds, `${seconds.toFixed(2)} s`]));
byId("cuts").append(
  ...cuts.map((cut, depth) =>
    element("button", { onclick: () => choose({ depth }) }, number(cut.count), element("small", {}, cut.suggested ? "suggested" : cut.name.toLowerCase())),
  ),
);
byId("reset").onclick = () => choose({ focus: root });
byId("more").onclick = () => choose({ listed: state.listed + 500 });
byId("search").oninput = drawClusters;
addEventListener("resize", () => (drawTree(), drawMap()));
draw();
byId("cuts").children[state.depth].scrollIntoView({ block: "nearest", inline: "center" });
