// What became of the clusters in the last update. A cluster's number leads to it.
function drawChanges({ headline, headings, lines }) {
  const open = (lasting) => {
    const cut = cutAt(data.lasting.length);
    choose({ cut, focus: cut.parts.find((part) => cut.numbers.get(part) === lasting) });
    scrollTo(0, 0);
  };
  const cell = (text, at) => {
    const leads = headings[at] === "cluster" && text && data.lasting?.includes(+text);
    return element("td", {}, leads ? element("button", { className: "plain", onclick: () => open(+text) }, text) : isolated(text));
  };
  const head = element("tr", {}, ...headings.map((heading) => element("th", {}, heading)));
  const table = element("table", {}, head, ...lines.map((line) => element("tr", {}, ...line.map(cell))));
  const folded = element("details", { id: "changes" }, element("summary", {}, headline), element("div", { className: "scroll" }, lines.length ? table : ""));
  byId("run").before(folded);
}

if (data.changes) drawChanges(data.changes);
