// The controls, the folded facts about the run, and what ties the page together.
const SLIDER_STEPS = 1000;
// The slider's scale is logarithmic, and ends where clusters get too small to matter. The box goes all the way.
const sliderTop = Math.log(Math.max(2, data.first_cut, Math.min(nLeaves, 1000)));

function setCut(k) {
  const count = Math.max(1, Math.min(nLeaves, Math.round(k)));
  if (count !== state.cut.k) choose({ cut: cutAt(count) });
}

const cutButton = (k, className = "") => element("button", { className, value: k, disabled: k > nLeaves, onclick: () => setCut(k) }, number(k));

function drawControls() {
  const { k } = state.cut;
  if (document.activeElement !== byId("k")) byId("k").value = k;
  byId("slider").value = (SLIDER_STEPS * Math.log(k)) / sliderTop;
  byId("slider").setAttribute("aria-valuetext", counted(k, "cluster"));
  for (const button of byId("suggested").querySelectorAll("button")) button.setAttribute("aria-pressed", +button.value === k);
  if (byId("search").value !== state.query) byId("search").value = state.query;
}

function drawSizes() {
  const counts = [];
  for (const bin of state.cut.parts.map(({ size }) => Math.max(0, Math.floor(Math.log2(size))))) counts[bin] = (counts[bin] ?? 0) + 1;
  const entries = Array.from(counts, (count = 0, bin) => [bin ? `${number(2 ** bin)} to ${number(2 ** (bin + 1) - 1)}` : "1", count, number(count)]);
  byId("sizes").replaceChildren(...bars(entries.slice(counts.findIndex(Boolean))));
  byId("sizes-note").textContent = `The ${counted(state.cut.k, "cluster")}, counted by their number of ${data.unit}s.`;
}

function drawLevels() {
  const scores = Object.entries({ recall: "Recall", modularity: "Modularity", tpr: "TPR" }).filter(([key]) => data.levels.some((level) => level[key] !== null));
  const line = (tag, cells) => element("tr", {}, ...cells.map((cell) => element(tag, {}, cell)));
  byId("levels").append(
    line("th", ["Level", "Clusters", ...scores.map(([, name]) => name), "Notes"]),
    ...data.levels.map((level) => line("td", [level.level, cutButton(level.n_clusters, "plain"), ...scores.map(([key]) => level[key]?.toFixed(3) ?? ""), level.note])),
  );
  if (scores.some(([key]) => key === "recall")) byId("levels-note").textContent = "Recall is the share of sampled nodes whose true nearest neighbour was found.";
}

function draw(changes) {
  drawControls();
  drawFilters();
  drawMap(changes);
  drawTree(changes);
  drawDetails(changes);
  if ("cut" in changes) drawSizes();
}

byId("summary").textContent = data.summary + (isSample ? ` · a sample of ${number(nListed)} is shown` : "");
byId("options").append(...data.options.flatMap(([term, text]) => [element("dt", {}, term), element("dd", {}, text)]));
byId("stages").append(...bars(data.stages.map(([name, seconds]) => [name, seconds, `${seconds.toFixed(2)} s`])));
if (data.suggested.length) byId("suggested").append("Suggested", ...data.suggested.map((k) => cutButton(k)));
drawLevels();

Object.assign(byId("k"), { max: nLeaves, title: `From 1 to ${number(nLeaves)}` });
byId("k").oninput = () => byId("k").valueAsNumber >= 1 && setCut(byId("k").valueAsNumber);
byId("k").onchange = byId("k").onblur = () => (byId("k").value = state.cut.k);
byId("slider").oninput = () => setCut(Math.exp((sliderTop * byId("slider").value) / SLIDER_STEPS));
byId("slider").onkeydown = (event) => {
  const step = { ArrowRight: 1, ArrowUp: 1, ArrowLeft: -1, ArrowDown: -1 }[event.key];
  if (!step) return;
  event.preventDefault();
  setCut(state.cut.k + step);
};
const searched = columnsOf("text").length ? "texts, values and ids" : data.columns.length ? "values and ids" : `ids and ${data.unit} numbers`;
Object.assign(byId("search"), { placeholder: `Search ${searched}`, ariaLabel: `Search ${searched}` });
byId("search").oninput = () => choose({ query: byId("search").value, focus: root });
addEventListener("keydown", (event) => {
  if (event.key === "Escape") clearChoices();
  if (event.key !== "/" || event.target === byId("search")) return;
  event.preventDefault();
  byId("search").focus();
});
recall();
