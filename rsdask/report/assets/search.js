// What a query can mean, and the rows that each meaning finds. Letter case and accents never count.
const PLAIN_LETTERS = { ß: "ss", ø: "o", ł: "l", đ: "d", æ: "ae", œ: "oe", ı: "i", ς: "σ", "’": "'", "“": '"', "”": '"', "„": '"' };
const ACCENTS = /[\u0300-\u036f\u0591-\u05c7\u064b-\u0652]/g;
// A letter of a script that parts its words by spaces. In the others a word may begin anywhere.
const SPACED = String.raw`(?:(?![\p{scx=Han}\p{scx=Hira}\p{scx=Kana}\p{sc=Thai}\p{sc=Lao}\p{sc=Khmer}\p{sc=Myanmar}])[\p{L}\p{N}\p{M}])`;
const [BEGINS_SPACED, ENDS_SPACED] = [new RegExp(`^${SPACED}`, "u"), new RegExp(`${SPACED}$`, "u")];
const ALL_ROWS = range(0, nListed);

function folded(text) {
  if (/^[\0-\x7f]*$/.test(text)) return text.toLowerCase();
  const bare = text.normalize("NFKD").toLowerCase().replace(ACCENTS, "").normalize("NFC");
  return bare.replace(/[ßøłđæœıς’“”„]/g, (letter) => PLAIN_LETTERS[letter]);
}

const literal = (text) => text.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&");
const asValue = (text) => folded(text).replace(/[\s_]+/g, " ").trim();
const idColumn = { kind: "id", cells: data.ids ?? [] };
const foldedCells = (column) => (column.folded ??= column.codes ? column.values.map(folded) : ALL_ROWS.map((row) => folded(cellOf(column, row))));
const foldedCell = (column, row) => foldedCells(column)[column.codes ? column.codes[row] : row];

// Words in a row, from the start of the first. Unless `isWhole`, the last may go on, as "rate" does in "rates"; a number never does.
function phraseOf(text, isWhole = false) {
  const words = text.split(/\s+|(?<=\p{L})-(?=\p{L})/u).filter(Boolean);
  const gap = (at) => `[\\s_-]${ENDS_SPACED.test(words[at - 1]) && BEGINS_SPACED.test(words[at]) ? "+" : "*"}`;
  const start = BEGINS_SPACED.test(text) ? `(?<!${SPACED})` : "";
  const end = isWhole && ENDS_SPACED.test(text) ? `(?!${SPACED})` : /\d$/.test(text) ? "(?!\\d)" : "";
  const pattern = new RegExp(start + words.map((word, at) => (at ? gap(at) : "") + literal(word)).join("") + end, "u");
  return { pattern, isIn: (cell) => words.every((word) => cell.includes(word)) && pattern.test(cell) };
}

const partOf = (text) => ({ pattern: new RegExp(literal(text), "u"), isIn: (cell) => cell.includes(text) });

// A meaning has a key, a title, and a test for a row. needles, columns : what to highlight, and where.
function holding(key, title, needles, columns) {
  const test = (row) => needles.every((needle) => columns.some((column) => needle.isIn(foldedCell(column, row))));
  return { key, title, needles, columns, test };
}

function wholeWords(column, text) {
  const where = columnsOf("text").length > 1 ? ` in ${column.name}` : "";
  return holding(`words ${data.columns.indexOf(column)}`, `whole words${where}`, [phraseOf(text, true)], [column]);
}

function havingValue(column, text) {
  const wanted = asValue(text);
  const fitting = column.values?.map((value) => asValue(value) === wanted);
  const isEqual = (row) => asValue(cellOf(column, row)) === wanted || (Math.abs(+text) < 2 ** 53 && column.cells[row] === +text);
  return { key: `value ${data.columns.indexOf(column)}`, title: `as ${column.name}`, test: fitting ? (row) => fitting[column.codes[row]] : isEqual };
}

// What follows a name such as "digit" in "digit 7" or "digit: 7"; else nothing.
const after = (name, text) => text.match(new RegExp(`^${literal(folded(name))}[\\s:=]+(.+)`, "u"))?.[1];

function numbered(text) {
  if (!/^\d[\d,]*$/.test(text ?? "")) return null;
  const position = +text.replaceAll(",", "");
  return { key: "row", title: `${data.unit} number`, isUnique: true, test: (row) => data.positions[row] === position };
}

function inClustersNamed(phrase) {
  const named = new Set(state.cut.parts.filter(({ name }) => name && phrase.isIn(folded(name))));
  return { key: "name", title: "cluster names", test: (row) => named.has(state.cut.ofRow[row]) };
}

// The likeliest first. Those that find nothing are left out.
function meaningsOf(query) {
  const typed = folded(query).trim();
  const text = typed.replace(/^"([^"]*)"?$/, "$1").trim();
  if (!text) return [];
  const texts = columnsOf("text");
  const needles = [...typed.matchAll(/"\s*([^"]*[^"\s])\s*"?|[^\s"]+/g)].map(([word, quoted]) => (quoted ? phraseOf(quoted) : partOf(word)));
  const meanings = [
    data.ids && { key: "id", title: "id", isUnique: true, test: (row) => foldedCell(idColumn, row) === text },
    ...columnsOf("category", "number").map((column) => after(column.name, text) && havingValue(column, after(column.name, text))),
    numbered(after(data.unit, text)),
    holding("phrase", /\s/.test(text) ? "phrase" : "start of a word", [phraseOf(text)], texts),
    ...texts.map((column) => wholeWords(column, text)),
    ...columnsOf("category").map((column) => havingValue(column, text)),
    numbered(text),
    ...columnsOf("number").map((column) => !isNaN(text) && havingValue(column, text)),
    needles.length && holding("anywhere", "anywhere", needles, [...columnsOf("text", "category", "image"), idColumn]),
    inClustersNamed(phraseOf(text)),
  ];
  return meanings.filter(Boolean).map((meaning) => ({ ...meaning, rows: ALL_ROWS.filter(meaning.test) })).filter(({ rows }) => rows.length);
}

// Found in the folded text, and marked in the text as it is written.
function highlighted(text, column) {
  const { needles, columns = [] } = state.meaning ?? {};
  if (!columns.includes(column)) return [text];
  const letters = text.normalize("NFC").match(/\P{M}\p{M}*|\p{M}+/gu) ?? [];
  const pieces = letters.map(folded);
  const letterAt = pieces.flatMap((piece, at) => Array(piece.length).fill(at));
  const parts = [];
  let done = 0;
  for (const { 0: hit, index } of pieces.join("").matchAll(new RegExp(needles.map(({ pattern }) => pattern.source).join("|"), "gu"))) {
    const [from, to] = [Math.max(done, letterAt[index]), letterAt[index + hit.length - 1] + 1];
    parts.push(letters.slice(done, from).join(""), element("mark", {}, letters.slice(from, to).join("")));
    done = to;
  }
  return [...parts, letters.slice(done).join("")];
}
