// The zoomable tree: one tier for each cut, in which a cluster lies under its parent.
const NARROWEST_PIXELS = 2.5;
const LABEL_PIXELS = 82;

function drawTree() {
  const { focus } = state;
  const pixelsPerRow = (byId("tree").clientWidth - LABEL_PIXELS) / focus.size;
  const tiers = cuts.map((cut, depth) => {
    const shown = depth <= focus.depth
      ? [ancestor(focus, depth)]
      : cut.clusters.filter((cluster) => cluster.size * pixelsPerRow >= NARROWEST_PIXELS && isInside(cluster, focus));
    return element(
      "div",
      { className: depth === state.depth ? "tier current" : "tier" },
      element("span", { onclick: () => choose({ depth }) }, cut.name),
      element("div", {}, ...shown.map((cluster) => block(cluster, pixelsPerRow))),
    );
  });
  byId("tree").replaceChildren(...tiers);
  byId("reset").hidden = focus === root;
  byId("chosen").replaceChildren(...(focus === root ? [] : details(focus)));
}

function block(cluster, pixelsPerRow) {
  const { focus, depth } = state;
  const size = Math.min(cluster.size, focus.size);
  const tint = cluster.depth < depth ? "#c3cad6" : colour(depth, ancestor(cluster, depth).label);
  const captions = [`#${cluster.label} · ${counted(cluster.size, data.unit)}`, `#${cluster.label}`];
  return element(
    "div",
    {
      className: cluster === focus && focus !== root ? "block focus" : "block",
      style: {
        left: `${(100 * Math.max(0, cluster.start - focus.start)) / focus.size}%`,
        width: `${(100 * size) / focus.size}%`,
        background: cluster.depth > depth ? `color-mix(in srgb, ${tint} 62%, white)` : tint,
      },
      onclick: () => choose({ focus: cluster === focus ? (cluster.parent ?? root) : cluster }),
      onmousemove: (event) => showTip(event, `${describe(cluster)}\nRepresentative: ${cluster.representative}`),
      onmouseleave: (event) => showTip(event, ""),
    },
    captions.find((caption) => caption.length * 7.5 + 10 < size * pixelsPerRow) ?? "",
  );
}

const idChip = (id) => element("bdi", { className: "id" }, id);

function details(cluster) {
  return [
    element("b", {}, describe(cluster)),
    element("span", {}, "Representative ", idChip(cluster.representative)),
    element("span", { hidden: !cluster.examples.length }, "Examples ", ...cluster.examples.map(idChip)),
  ];
}
