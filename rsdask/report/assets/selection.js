// The reader's choices: the rows that they select, and the strip that shows each filter with a way to clear it.
const FEW_HITS = 1000;

// meanings : those of the query. meaning : the one in use, which is that with the key `meant`, or else the first.
// lasso : a view, and corners in its coordinates. value : a column and one of its codes.
// found : the rows that pass the search, the lasso and the legend; null if none of these is in use.
const state = {
  cut: cutAt(data.first_cut), focus: root, row: null, view: 0, colouring: null,
  query: "", meant: null, meanings: [], meaning: null, lasso: null, value: null, found: null,
};

const isSearching = () => state.query.trim() !== "";
const isInFocus = (row) => row >= state.focus.from && row < state.focus.to;

function passesOtherFilters(row) {
  const { lasso, value } = state;
  if (lasso) lasso.mask ??= ALL_ROWS.map((at) => d3.polygonContains(lasso.corners, [data.views[lasso.view].x[at], data.views[lasso.view].y[at]]));
  return (!lasso || lasso.mask[row]) && (!value || value.column.codes[row] === value.code);
}

// An id names one row, which stands for no other.
const standsFor = (row, meaning) => (meaning?.isUnique ? (data.weights?.[row] ?? 1) : weightOf(row));

function findRows() {
  if (!isSearching() && !state.lasso && !state.value) return null;
  const mask = new Uint8Array(nListed);
  for (const row of isSearching() ? (state.meaning?.rows ?? []) : ALL_ROWS) mask[row] = passesOtherFilters(row);
  return { mask, before: runningSums(mask), weightBefore: runningSums(ALL_ROWS.map((row) => mask[row] * standsFor(row, state.meaning))) };
}

const foundIn = (cluster) => state.found.before[cluster.to] - state.found.before[cluster.from];
const isSelected = (row) => isInFocus(row) && (!state.found || state.found.mask[row] === 1);
const selection = () => range(state.focus.from, state.focus.to).filter(isSelected);
const hasFewHits = () => state.found !== null && foundIn(state.focus) <= FEW_HITS;

// Counts are of all rows, so that one taken from a sample is an estimate, and says so.
const amount = (weight, cluster, meaning) => `${isSample && cluster.to - cluster.from < cluster.size && !meaning?.isUnique ? "≈" : ""}${number(isSample ? Math.round(weight) : weight)}`;
const weightFoundIn = (cluster) => state.found.weightBefore[cluster.to] - state.found.weightBefore[cluster.from];
const amountFoundIn = (cluster) => amount(weightFoundIn(cluster), cluster, state.meaning);

// What the search would find under this meaning, with the other choices as they are.
function amountMeant(meaning, rows = meaning.rows) {
  const found = rows.filter((row) => isInFocus(row) && passesOtherFilters(row));
  return amount(found.reduce((sum, row) => sum + standsFor(row, meaning), 0), state.focus, meaning);
}

function choose(changes) {
  Object.assign(state, changes);
  if ("query" in changes) state.meant = changes.meant ?? null;
  if ("query" in changes || "cut" in changes) state.meanings = meaningsOf(state.query);
  state.meaning = state.meanings.find(({ key }) => key === state.meant) ?? state.meanings[0] ?? null;
  if (["query", "meant", "cut", "lasso", "value"].some((key) => key in changes)) state.found = findRows();
  if ("cut" in changes) state.focus = pathTo(state.focus).at(-1);
  if (state.row !== null && !isSelected(state.row)) state.row = null;
  byId("tip").hidden = true;
  keepingFocus(() => draw(changes));
  remember();
}

const clearChoices = () => choose({ focus: root, row: null, query: "", lasso: null, value: null });

function drawFilters() {
  const { focus, query, lasso, value, found, meaning, meanings } = state;
  const filter = (text, changes) => element("button", { className: "filter", title: `Clear: ${text}`, onclick: () => choose(changes) }, isolated(text));
  const filters = [
    focus !== root && filter(`In ${nameOf(focus)}`, { focus: root }),
    value && filter(`${value.column.name}: ${valueName(value.column, value.code)}`, { value: null }),
    lasso && filter("Lasso", { lasso: null }),
    isSearching() && filter(`Search: ${query.trim()}`, { query: "" }),
  ].filter(Boolean);
  const isSame = (one, other) => one.rows.length === other.rows.length && one.rows.every((row, at) => row === other.rows[at]);
  const distinct = meanings.filter((one) => one === [meaning, ...meanings].find((other) => isSame(one, other)));
  const choice = (one) =>
    element("button", { onclick: () => choose({ meant: one.key }), attributes: { "aria-pressed": one === meaning, "data-key": one.key } }, isolated(one.title), element("small", {}, amountMeant(one)));
  const all = counted(root.size, data.unit);
  byId("showing").textContent = filters.length ? `${found ? amountFoundIn(focus) : number(focus.size)} of ${all}` : `All ${all}`;
  byId("filters").replaceChildren(...filters);
  byId("meanings").replaceChildren(...(distinct.length ? ["Match", ...distinct.map(choice)] : []));
  byId("clear").hidden = !filters.length;
  document.body.classList.toggle("searching", isSearching());
}

// Drawing replaces controls. The keyboard stays on the same one, or else goes to the nearest that is left.
function keepingFocus(redraw) {
  const before = document.activeElement;
  const [pane, key] = [before.closest("[data-fallback]"), before.dataset.key];
  redraw();
  if (!pane || (before.isConnected && !before.hidden && !before.disabled)) return;
  const same = key && [...pane.querySelectorAll("[data-key]")].find((one) => one.dataset.key === key);
  (same || pane.querySelector(".filter") || byId(pane.dataset.fallback)).focus({ preventScroll: true });
}

byId("clear").onclick = clearChoices;
