// The selection as a CSV file, which says what it lacks.

// As in the CSV files that rsdask writes: what begins like a formula gets a ' in front, unless it is a plain number.
function csvCell(value) {
  const text = String(value);
  const isFormula = /^'*(?:[\t\r]|\s*[=+\-@＝＋－＠])/.test(text) && !/^[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?$/.test(text);
  const safe = isFormula ? `'${text}` : text;
  return /[",;\t\r\n]|^ | $/.test(safe) ? `"${safe.replaceAll('"', '""')}"` : safe;
}

const isFocusSampled = () => state.focus.to - state.focus.from < state.focus.size;
const shortenedIn = (row) => data.columns.filter((column) => column.shortened?.[row] === "1").map(({ name }) => name);
const commandForAll = () => data.command.join(state.cut.k);

function download() {
  const rows = selection().sort((one, other) => data.positions[one] - data.positions[other]);
  const whole = `${state.found ? amountFoundIn(state.focus) : number(state.focus.size)} ${data.unit}s`;
  const note = `A sample of ${number(rows.length)} of ${whole}; weigh each by stands_for. For the cluster of every ${data.unit}: ${commandForAll()}`;
  const own = {
    id: idOf,
    row: (row) => data.positions[row],
    cluster: (row) => state.cut.numbers.get(state.cut.ofRow[row]),
    name: (row) => nameOf(state.cut.ofRow[row]),
  };
  const caveats = {
    ...(rows.some((row) => shortenedIn(row).length) && { cut_short: (row) => shortenedIn(row).join(", ") }),
    ...(isFocusSampled() && { stands_for: (row) => +standsFor(row, state.meaning).toFixed(4), sample: (row) => (row === rows[0] ? note : "yes") }),
  };
  const taken = [...Object.keys(own), ...Object.keys(caveats)];
  const columns = [
    ...Object.entries(own),
    ...data.columns.map((column) => [taken.includes(column.name) ? `${column.name} (2)` : column.name, (row) => cellOf(column, row)]),
    ...Object.entries(caveats),
  ];
  const lines = [columns.map(([name]) => name), ...rows.map((row) => columns.map(([, cell]) => cell(row)))];
  // Without the byte-order mark, spreadsheets take UTF-8 for a local code page.
  const href = URL.createObjectURL(new Blob(["\ufeff", ...lines.map((cells) => `${cells.map(csvCell).join()}\n`)], { type: "text/csv" }));
  element("a", { href, download: isFocusSampled() ? `sample-of-${rows.length}-${data.unit}s.csv` : "selection.csv" }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

byId("download").onclick = download;
