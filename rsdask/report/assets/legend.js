// What the map can be coloured by, and its legend.
const VIRIDIS = ["#440154", "#414487", "#2a788e", "#22a884", "#7ad151", "#f0dc1e"];
const SHADES = range(0, 32).map((shade) => d3.rgb(d3.piecewise(d3.interpolateRgb, VIRIDIS)(shade / 31)).formatHex());
const NO_VALUE = "#b4bac4";
const VALUES_AT_A_TIME = 500;

// Each gives a row's colour, and a legend.
const colourings = [
  { name: "cluster", make: () => ({ of: (row) => colourAt(state.cut.ofRow[row].rank), legend: [] }) },
  ...columnsOf("category").map((column) => ({ name: column.name, column, make: () => byCategory(column) })),
  ...columnsOf("number").map((column) => ({ name: column.name, make: () => byNumber(column) })),
  ...data.features.map(([name, shades]) => ({
    name, isFeature: true, make: () => ({ of: (row) => SHADES[shades.charCodeAt(row) - 95], legend: ramp("low", "high") }),
  })),
];
if (pictures) colourings.unshift({ ...colourings[0], name: "pictures", showsPictures: true });
state.colouring = colourings[0];

const ramp = (low, high) => [low, element("span", { className: "ramp", style: { background: `linear-gradient(90deg, ${VIRIDIS})` } }), high];
const isChosen = (column, code) => state.value !== null && state.value.column === column && state.value.code === code;

function byCategory(column) {
  const codes = sharesOf(column, root).map(([code]) => code);
  const tints = new Map(codes.map((code, rank) => [code, colourAt(rank)]));
  const { compare } = new Intl.Collator("en", { numeric: true });
  codes.sort((a, b) => compare(column.values[a], column.values[b]));
  const title = counted(codes.length, "value");
  if (column.codes.includes(0)) codes.push(0);
  const entry = (code, at) => {
    const onclick = () => choose({ value: isChosen(column, code) ? null : { column, code } });
    return element("button", { onclick, value: code, tabIndex: at ? -1 : 0 }, swatch(tints.get(code) ?? NO_VALUE), isolated(valueName(column, code)));
  };
  function entriesFrom(first) {
    const last = Math.max(VALUES_AT_A_TIME, 2 * first);
    const onclick = ({ currentTarget }) => {
      const entries = entriesFrom(last);
      currentTarget.replaceWith(...entries);
      markChosenValue();
      entries[0].focus();
    };
    const more = last < codes.length ? [element("button", { onclick, tabIndex: -1 }, `${number(codes.length - last)} more…`)] : [];
    return [...codes.slice(first, last).map(entry), ...more];
  }
  return { of: (row) => tints.get(column.codes[row]) ?? NO_VALUE, legend: [title, ...entriesFrom(0)] };
}

function byNumber(column) {
  const [low, high] = quantilesOf(column, root, [0.01, 0.99]);
  const shade = (value) => SHADES[Math.max(0, Math.min(31, Math.floor((32 * (value - low)) / (high - low || 1e-300))))];
  return { of: (row) => (column.cells[row] === null ? NO_VALUE : shade(column.cells[row])), legend: isNaN(low) ? [] : ramp(rounded(low), rounded(high)) };
}

function markChosenValue() {
  for (const button of byId("legend").querySelectorAll("[value]")) button.setAttribute("aria-pressed", isChosen(state.colouring.column, +button.value));
}

moveByArrows(byId("legend"));
byId("colour").append(...colourings.map(({ name }) => element("option", {}, name)));
byId("colour").onchange = () => choose({ colouring: colourings[byId("colour").selectedIndex] });
