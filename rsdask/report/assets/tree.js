// The named tree: groups, the clusters of the cut, and their parts. It follows the ARIA pattern of a tree view.
const BRANCHES_AT_A_TIME = 100;
const MOST_OPEN_UNASKED = 256;
const opened = new Map();
const shownBranches = new Map();
let branches = [];
// null until the reader chooses. Groups are then open to show what was found, or if all of them stay in view.
let groupsOpen = null;
let [allFits, openUnasked] = [true, true];

const isOpen = (cluster) => hasChildren(cluster) && (opened.get(cluster) ?? (isGroup(cluster) && (groupsOpen ?? openUnasked)));

function listBranches(parent, depth) {
  let children = parent === root && !isGroup(root) ? [root] : childrenOf(parent);
  if (state.found) children = children.filter(foundIn).sort((one, other) => weightFoundIn(other) - weightFoundIn(one));
  const reached = children.findIndex((child) => contains(child, state.focus)) + 1;
  const most = Math.max(reached, shownBranches.get(parent) ?? BRANCHES_AT_A_TIME);
  for (const cluster of children.slice(0, most)) {
    branches.push({ cluster, parent, depth });
    if (cluster !== root && isOpen(cluster)) listBranches(cluster, depth + 1);
  }
  if (children.length > most) branches.push({ parent, depth, most, rest: children.length - most });
}

function branchElement({ cluster, depth, rest }) {
  const attributes = { role: "treeitem", "aria-level": depth + 1, style: `--depth: ${depth}` };
  const twisty = element("span", { className: "twisty" });
  if (rest) return element("div", { className: "branch rest", tabIndex: -1, attributes }, twisty, `${number(rest)} more…`);
  const kind = isGroup(cluster) ? "group" : state.cut.numbers.has(cluster) ? "cluster" : "part";
  attributes["aria-selected"] = cluster === state.focus;
  attributes["aria-expanded"] = cluster !== root && hasChildren(cluster) ? isOpen(cluster) : undefined;
  const picture = kind !== "group" && pictureOf(cluster.central[0] ?? cluster.from);
  return element(
    "div",
    { className: `branch ${kind}`, tabIndex: -1, title: nameOf(cluster), attributes },
    twisty,
    kind === "group" ? "" : swatch(colourOf(cluster)),
    picture ? element("img", { src: picture, alt: "" }) : "",
    isolated(nameOf(cluster)),
    element("small", {}, state.found ? `${amountFoundIn(cluster)} of ${number(cluster.size)}` : number(cluster.size)),
  );
}

function fitsWhenOpen() {
  const lines = (cluster) => (isGroup(cluster) ? childrenOf(cluster).reduce((sum, child) => sum + lines(child), 1) : 1);
  const lineHeight = pictures ? PICTURE_PIXELS : parseFloat(theme("--branch"));
  const room = Math.min(parseFloat(getComputedStyle(byId("tree-pane")).maxHeight) || byId("tree-pane").clientHeight, innerHeight);
  return state.cut.k <= MOST_OPEN_UNASKED && (lines(root) + 1) * lineHeight <= room;
}

function drawTree(changes = {}, cursor = state.focus) {
  const tree = byId("tree");
  const hadFocus = tree.contains(document.activeElement);
  if ("cut" in changes) {
    opened.clear();
    groupsOpen = null;
  }
  if ("focus" in changes || "cut" in changes) for (const above of pathTo(state.focus).slice(1, -1)) opened.set(above, true);
  if ("cut" in changes) allFits = fitsWhenOpen();
  openUnasked = state.found ? state.cut.parts.filter(foundIn).length <= MOST_OPEN_UNASKED : allFits;
  branches = [];
  listBranches(root, 0);
  const { scrollTop } = tree;
  tree.replaceChildren(...branches.map(branchElement));
  tree.scrollTop = "query" in changes ? 0 : scrollTop;
  byId("tree-title").textContent = counted(state.cut.k, "cluster");
  Object.assign(byId("fold"), { hidden: state.cut.k <= MOST_SIBLINGS, textContent: (groupsOpen ?? openUnasked) ? "Fold groups" : "Open groups" });
  const current = tree.children[Math.max(0, branches.findIndex(({ cluster }) => cluster === cursor))];
  if (!current) return;
  current.tabIndex = 0;
  if (hadFocus) current.focus({ preventScroll: true });
  // Not scrollIntoView, which on a phone would also scroll the map out of sight.
  tree.scrollTop = Math.min(current.offsetTop, Math.max(tree.scrollTop, current.offsetTop + 2 * current.offsetHeight - tree.clientHeight));
}

function setOpen(cluster, open) {
  opened.set(cluster, open);
  drawTree({}, cluster);
  remember();
}

function activate(at) {
  const { cluster, parent, most } = branches[at];
  if (cluster) return choose({ focus: cluster === state.focus ? root : cluster }), drawTree({}, cluster);
  shownBranches.set(parent, most + 5 * BRANCHES_AT_A_TIME);
  drawTree({}, branches[at - 1].cluster);
}

const branchIndex = (event) => [...byId("tree").children].indexOf(event.target.closest(".branch"));

byId("tree").onclick = (event) => {
  const at = branchIndex(event);
  const cluster = branches[at]?.cluster;
  if (event.target.matches("[aria-expanded] > .twisty")) setOpen(cluster, !isOpen(cluster));
  else if (at >= 0) activate(at);
};

byId("tree").onkeydown = (event) => {
  const at = branchIndex(event);
  if (at < 0) return;
  const { cluster, parent } = branches[at];
  const go = (to) => byId("tree").children[to]?.focus();
  const action = {
    ArrowDown: () => go(at + 1),
    ArrowUp: () => go(at - 1),
    Home: () => go(0),
    End: () => go(branches.length - 1),
    ArrowRight: () => cluster && hasChildren(cluster) && (isOpen(cluster) ? go(at + 1) : setOpen(cluster, true)),
    ArrowLeft: () => (cluster && isOpen(cluster) ? setOpen(cluster, false) : go(branches.findIndex((one) => one.cluster === parent))),
    Enter: () => activate(at),
    " ": () => activate(at),
  }[event.key];
  if (!action) return;
  event.preventDefault();
  action();
};

keepOneTabStop(byId("tree"));
byId("fold").onclick = () => {
  opened.clear();
  groupsOpen = !(groupsOpen ?? openUnasked);
  drawTree();
  remember();
};
