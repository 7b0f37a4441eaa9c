// The reader's choices live in the page's address, so that a reload or a link gives the same view.
// Browsers ignore a page that changes its address too often.
const PAUSE_MILLISECONDS = 150;
let pause = null;

function choicesMade() {
  const { cut, focus, row, query, meant, lasso, value, view, colouring } = state;
  return {
    report: data.digest, k: cut.k, focus: [focus.start, focus.stop], row, query, meant, view,
    lasso: lasso && { view: lasso.view, corners: lasso.corners },
    value: value && [data.columns.indexOf(value.column), value.code],
    colouring: colourings.indexOf(colouring),
    looking: lookingAt(),
    groupsOpen, opened: [...opened].map(([cluster, open]) => [cluster.start, cluster.stop, open]),
  };
}

function remember() {
  pause ??= setTimeout(() => {
    pause = null;
    try {
      history.replaceState(null, "", `#${encodeURIComponent(JSON.stringify(choicesMade()))}`);
    } catch {} // a sandboxed frame has no address of its own
  }, PAUSE_MILLISECONDS);
}

// Choices that were made in an earlier report of the same name mean nothing here.
function savedChoices() {
  try {
    const saved = JSON.parse(decodeURIComponent(location.hash.slice(1)));
    return saved.report === data.digest ? saved : null;
  } catch {
    return null;
  }
}

function recall() {
  const saved = savedChoices();
  if (!saved) return draw({ cut: state.cut });
  const { k, focus, row, query, meant, lasso, value, view, colouring } = saved;
  choose({
    cut: cutAt(k), focus: clusterAt(...focus), row, query, meant, lasso, view,
    value: value && { column: data.columns[value[0]], code: value[1] }, colouring: colourings[colouring],
  });
  groupsOpen = saved.groupsOpen;
  for (const [start, stop, open] of saved.opened) opened.set(clusterAt(start, stop), open);
  drawTree();
  lookAt(saved.looking, d3.select(canvas));
}

addEventListener("hashchange", recall);
