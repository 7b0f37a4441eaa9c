// The open cluster: the facts behind its name, its members, and their download.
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

function factsOf(cluster) {
  const facts = data.columns.map((column) => {
    if (column.kind === "text") {
      const terms = cluster.keywords?.[columnsOf("text").indexOf(column)] ?? [];
      const chip = (term) => element("button", { title: "Find the members that say this", onclick: () => choose({ query: term }) }, isolated(term));
      return fact(`Keywords in ${column.name}`, "chips", terms.map(chip));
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
    const button = colouring && element("button", { className: "plain", title: "Colour the map by this", onclick: () => choose({ colouring, value: null }) }, name);
    return [button ?? name, effect, `${effect > 0 ? "+" : "−"}${Math.abs(effect).toFixed(1)} sd`];
  });
  return [...facts, fact("Features, against its siblings", "bars", bars(markers))];
}

function highlighted(text) {
  const words = queryWords().map((word) => word.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&"));
  if (!words.length) return [text];
  return text.split(new RegExp(`(${words.join("|")})`, "i")).map((piece, at) => (at % 2 ? element("mark", {}, piece) : piece));
}

function rowContent(row, longest = Infinity) {
  const texts = columnsOf("text").map((column) => cellOf(column, row)).filter(Boolean);
  const others = columnsOf("category", "number").filter((column) => cellOf(column, row)).map((column) => {
    const cell = column.codes ? cellOf(column, row) : rounded(column.cells[row]);
    return isNaN(cell) ? cell : `${column.name} ${cell}`;
  });
  const id = data.ids ? idOf(row) : `${data.unit} ${idOf(row)}`;
  const picture = pictureOf(row);
  if (!texts.length && !picture) texts.push(id);
  else others.unshift(id);
  return [
    ...(picture ? [element("img", { src: picture, alt: cellOf(pictures, row) })] : []),
    ...texts.map((text) => element("p", { dir: "auto" }, ...highlighted(text.length > longest ? `${text.slice(0, longest)}…` : text))),
    element("small", {}, ...others.flatMap((cell, at) => [at ? " · " : "", isolated(...highlighted(cell))])),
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

function drawDetails() {
  const { focus, found } = state;
  const hadFocus = byId("details").contains(document.activeElement);
  const crumb = (above) => element("button", { className: "plain", onclick: () => choose({ focus: above }) }, isolated(above === root ? "All" : nameOf(above)));
  byId("path").replaceChildren(...pathTo(focus).slice(0, -1).map(crumb));
  byId("name").replaceChildren(isGroup(focus) ? "" : swatch(colourOf(focus)), isolated(focus === root ? `All ${data.unit}s` : nameOf(focus)));
  byId("about").textContent = [placeOf(focus), counted(focus.size, data.unit), ...(focus === root ? [] : [percent(focus.size / data.n_rows)])].join(" · ");
  byId("facts").replaceChildren(...(found && focus === root ? [] : factsOf(focus)));

  // At the root, a central row of each cluster says more than those of the whole.
  const central = isGroup(focus) ? state.cut.parts.filter((part) => contains(focus, part)).flatMap((part) => part.central.slice(0, 1)) : focus.central;
  const rows = selection().sort((one, other) => data.positions[one] - data.positions[other]);
  const exact = state.query ? rows.filter((row) => folded(idOf(row)) === folded(state.query.trim())) : [];
  const leading = [...(state.row === null ? [] : [state.row]), ...exact, ...central.filter(isSelected)];
  members = [...new Set([...leading, ...(pictures ? rows.filter(pictureOf) : []), ...rows])];
  byId("count").textContent = found ? `${number(rows.length)} found` : counted(rows.length, isSample ? "sampled member" : "member");
  byId("members-note").textContent = [
    central.length && !found ? "Central ones first." : "",
    isSample ? "Search and download cover the sample only; “rsdask labels” has every row." : "",
    data.columns.some((column) => column.shortened) ? "Long texts are cut short." : "",
    pictures && rows.some((row) => pictures.cells[row] && !pictures.pictures[row]) ? "Some have no picture here." : "",
  ].join(" ").trim();
  byId("clear").hidden = !found && focus === root;
  byId("download").disabled = !rows.length;
  byId("members").className = pictures && !columnsOf("text").length ? "gallery" : "";
  byId("members").replaceChildren();
  showMoreMembers();
  byId("details").scrollTop = 0;
  if (hadFocus && !byId("details").contains(document.activeElement)) byId("members").firstChild?.focus({ preventScroll: true });
}

// As in the CSV files that rsdask writes: what begins like a formula gets a ' in front, unless it is a plain number.
function csvCell(value) {
  const text = String(value);
  const isFormula = /^'*(?:[\t\r]|\s*[=+\-@＝＋－＠])/.test(text) && !/^[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?$/.test(text);
  const safe = isFormula ? `'${text}` : text;
  return /[",;\t\r\n]|^ | $/.test(safe) ? `"${safe.replaceAll('"', '""')}"` : safe;
}

function download() {
  const own = ["id", "row", "cluster", "name"];
  const lines = [[...own, ...data.columns.map(({ name }) => (own.includes(name) ? `${name} (2)` : name))]];
  for (const row of members.toSorted((one, other) => data.positions[one] - data.positions[other])) {
    const cluster = state.cut.ofRow[row];
    lines.push([idOf(row), data.positions[row], state.cut.numbers.get(cluster), nameOf(cluster), ...data.columns.map((column) => cellOf(column, row))]);
  }
  const href = URL.createObjectURL(new Blob([lines.map((cells) => `${cells.map(csvCell).join()}\n`).join("")], { type: "text/csv" }));
  element("a", { href, download: "selection.csv" }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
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
}

keepOneTabStop(byId("members"));
byId("members").onclick = ({ target }) => target.closest("li") && pickMember(target.closest("li"));
byId("members").onkeydown = (event) => {
  const item = event.target;
  const action = { ArrowDown: () => item.nextSibling?.focus(), ArrowUp: () => item.previousSibling?.focus(), Enter: () => pickMember(item) }[event.key];
  if (!action) return;
  event.preventDefault();
  action();
};
byId("more").onclick = showMoreMembers;
byId("clear").onclick = clearChoices;
byId("download").onclick = download;
