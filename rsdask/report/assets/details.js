// The open cluster: the facts behind its name, and its members.
const MEMBERS_AT_A_TIME = 60;
let members = [];

function sharesOf(column, cluster) {
  const weights = new Map();
  for (let row = cluster.from; row < cluster.to; row++) weights.set(column.codes[row], (weights.get(column.codes[row]) ?? 0) + weightOf(row));
  weights.delete(0);
  return [...weights].map(([code, weight]) => [code, weight / cluster.size]).sort((one, other) => other[1] - one[1]);
}

function quantilesOf(column, cluster, shares) {
  column.ascending ??= range(0, nListed).filter((row) => column.cells[row] !== null).sort((a, b) => column.cells[a] - column.cells[b]);
  const rows = column.ascending.filter((row) => row >= cluster.from && row < cluster.to);
  const reached = runningSums(rows.map(weightOf)).subarray(1);
  const first = (test) => column.cells[rows[reached.findIndex(test)]] / 2;
  return shares.map((share) => first((sum) => sum >= share * reached.at(-1)) + first((sum) => sum > share * reached.at(-1)));
}

function bars(entries, longest = Math.max(...entries.map(([, value]) => Math.abs(value))) || 1) {
  return entries.flatMap(([name, value, text]) => [
    element("bdi", { title: name.textContent ?? name }, name),
    element("i", { attributes: { style: `--filled: ${(100 * Math.abs(value)) / longest}%; --tint: ${value < 0 ? PALETTE[1] : PALETTE[0]}` } }),
    element("span", {}, text),
  ]);
}

const fact = (title, className, content) => element("div", { hidden: !content.length }, element("h3", {}, isolated(title)), element("div", { className }, ...content));

// Its count comes from the very search that a click starts.
function keywordChip(column, term) {
  const meaning = wholeWords(column, folded(term));
  const key = `${meaning.key} ${term}`;
  const rows = ((state.focus.saying ??= {})[key] ??= range(state.focus.from, state.focus.to).filter(meaning.test));
  const isPressed = state.query === term && state.meant === meaning.key;
  const onclick = () => choose(isPressed ? { query: "" } : { query: term, meant: meaning.key });
  const attributes = { "aria-pressed": isPressed, "data-key": key };
  return element("button", { title: "Find the members that say this", hidden: !rows.length, onclick, attributes }, isolated(term), element("small", {}, amountMeant(meaning, rows)));
}

function factsOf(cluster) {
  const facts = data.columns.map((column) => {
    if (column.kind === "text") {
      const terms = cluster.keywords?.[columnsOf("text").indexOf(column)] ?? [];
      return fact(`Keywords in ${column.name}`, "chips", terms.map((term) => keywordChip(column, term)));
    }
    if (column.kind === "category") {
      const shares = sharesOf(column, cluster).slice(0, 5);
      return fact(column.name, "bars", bars(shares.map(([code, share]) => [column.values[code], share, percent(share)]), 1));
    }
    if (column.kind !== "number") return "";
    const medians = [["here", cluster], ["overall", root]].slice(cluster === root).map(([name, one]) => [name, ...quantilesOf(column, one, [0.5])]);
    return fact(`Median ${column.name}`, "bars", bars(medians.filter(([, value]) => !isNaN(value)).map(([name, value]) => [name, value, rounded(value)])));
  });
  const markers = (cluster.markers ?? []).map(([name, effect]) => {
    const colouring = colourings.find((one) => one.isFeature && one.name === name);
    const button = colouring && element("button", { className: "plain", title: "Colour the map by this", onclick: () => choose({ colouring }), attributes: { "data-key": `feature ${name}` } }, name);
    return [button ?? name, effect, `${effect > 0 ? "+" : "−"}${Math.abs(effect).toFixed(1)} sd`];
  });
  return [...facts, fact("Features, against its siblings", "bars", bars(markers))];
}

function rowContent(row, longest = Infinity) {
  const filled = (...kinds) => columnsOf(...kinds).filter((column) => cellOf(column, row).trim());
  const texts = filled("text").map((column) => highlighted(cellOf(column, row).slice(0, longest) + (cellOf(column, row).length > longest ? "…" : ""), column));
  const others = filled("category", "number").map((column) => {
    const cell = column.codes || column.cells[row] % 1 === 0 ? cellOf(column, row) : rounded(column.cells[row]);
    return [column.codes && isNaN(cell) ? "" : `${column.name} `, ...highlighted(cell, column)];
  });
  const position = `${data.unit} ${data.positions[row]}`;
  const id = data.ids ? highlighted(idOf(row), idColumn) : [position];
  const picture = pictureOf(row);
  if (data.ids && state.meaning?.key === "row") others.unshift([position]);
  if (!texts.length && !picture) texts.push(id);
  else others.unshift(id);
  return [
    ...(picture ? [element("img", { src: picture, alt: cellOf(pictures, row) })] : []),
    ...texts.map((text) => element("p", { dir: "auto" }, ...text)),
    element("small", {}, ...others.flatMap((cell, at) => [at ? " · " : "", isolated(...cell)])),
  ];
}

function memberElement(row, at) {
  const cluster = state.cut.ofRow[row];
  const where = isGroup(state.focus) ? element("small", {}, swatch(colourOf(cluster)), isolated(nameOf(cluster))) : "";
  return element("li", { tabIndex: at ? -1 : 0, className: row === state.row ? "current" : "" }, ...rowContent(row), where);
}

function showMoreMembers() {
  const list = byId("members");
  const shown = list.children.length;
  list.append(...members.slice(shown, shown + Math.max(MEMBERS_AT_A_TIME, shown)).map((row, at) => memberElement(row, shown + at)));
  byId("more").hidden = list.children.length === members.length;
}

function placeOf(cluster) {
  const { cut } = state;
  if (isGroup(cluster)) return counted(cut.parts.filter((part) => contains(cluster, part)).length, "cluster");
  return `${cut.numbers.has(cluster) ? "Cluster" : "Part of cluster"} ${cut.numbers.get(cut.ofRow[cluster.from])}`;
}

function drawDetails(changes) {
  const { focus, found } = state;
  const crumb = (above) => element("button", { className: "plain", onclick: () => choose({ focus: above }) }, isolated(above === root ? "All" : nameOf(above)));
  byId("path").replaceChildren(...pathTo(focus).slice(0, -1).map(crumb));
  byId("name").replaceChildren(isGroup(focus) ? "" : swatch(colourOf(focus)), isolated(focus === root ? `${found ? "Matching" : "All"} ${data.unit}s` : nameOf(focus)));
  byId("about").textContent = [placeOf(focus), counted(focus.size, data.unit), ...(focus === root ? [] : [percent(focus.size / root.size)])].join(" · ");
  if (found && focus === root) byId("about").textContent = `In ${number(state.cut.parts.filter(foundIn).length)} of ${counted(state.cut.k, "cluster")}`;
  byId("facts").replaceChildren(...(found && focus === root ? [] : factsOf(focus)));

  // At the root, a central row of each cluster says more than those of the whole.
  const central = isGroup(focus) ? state.cut.parts.filter((part) => contains(focus, part)).flatMap((part) => part.central.slice(0, 1)) : focus.central;
  const rows = selection().sort((one, other) => data.positions[one] - data.positions[other]);
  const leading = [...(state.row === null ? [] : [state.row]), ...central.filter(isSelected)];
  members = [...new Set([...leading, ...(pictures ? rows.filter(pictureOf) : []), ...rows])];
  byId("count").textContent = found ? `${amountFoundIn(focus)} found` : counted(focus.size, "member");
  byId("members-note").textContent = [
    central.length && !found ? "Central ones first." : "",
    rows.some((row) => shortenedIn(row).length) ? "Long cells are cut short, for the search and the download too." : "",
    pictures && rows.some((row) => pictures.cells[row] && !pictures.pictures[row]) ? "Some have no picture here." : "",
  ].join(" ").trim();
  const lacking = rows.length ? `This page holds a sample of ${number(rows.length)} of them.` : "This page holds only a sample, and other rows may match.";
  byId("sample-note").replaceChildren(...(isFocusSampled() ? [`${lacking} For the cluster of every ${data.unit}: `, element("code", {}, commandForAll())] : []));
  byId("download").textContent = isFocusSampled() ? "Download sample" : "Download CSV";
  byId("download").disabled = !rows.length;
  byId("members").className = pictures && !columnsOf("text").length ? "gallery" : "";
  byId("members").replaceChildren();
  showMoreMembers();
  if (!("colouring" in changes || "view" in changes)) byId("details").scrollTop = 0;
}

// The first pick marks a member on the map, and the second opens its cluster.
function pickMember(item) {
  const list = [...byId("members").children];
  const row = members[list.indexOf(item)];
  if (row === state.row && isGroup(state.focus)) return choose({ focus: state.cut.ofRow[row], query: "", lasso: null, value: null });
  state.row = row;
  for (const other of list) other.className = other === item ? "current" : "";
  if (!isOnScreen(row)) glide().call(zoom.translateTo, ...frame.zoom.invert([screenX[row], screenY[row]]));
  repaint();
  remember();
}

moveByArrows(byId("members"));
byId("members").onclick = ({ target }) => target.closest("li") && pickMember(target.closest("li"));
byId("members").onkeydown = ({ key, target }) => void (key === "Enter" && pickMember(target));
byId("more").onclick = () => {
  const shown = byId("members").children.length;
  showMoreMembers();
  byId("members").children[shown].focus();
};
