// Joins the controls, the panels and the tables. All of them follow the one `state`.
"use strict";

const byId = (id) => document.getElementById(id);
const page = JSON.parse(byId("payload").textContent);
const { label, community } = page.features;
const grouped = page.graphs.length > 1;
const tested = "q" in page.graphs[0].edges;
const state = { chosen: null, matches: null, least: 0, q: null };
const networks = [];

// Columns of equal length, as one object a row.
function records(columns) {
  const names = Object.keys(columns);
  return columns[names[0]].map((_, k) => Object.fromEntries(names.map((name) => [name, columns[name][k]])));
}

const edgesOf = page.graphs.map((graph) =>
  records(graph.edges).map((edge) =>
    Object.assign(edge, {
      group: graph.name,
      strength: Math.abs(edge.value),
      colour: edge.value > 0 ? page.colours.positive : page.colours.negative,
    }),
  ),
);
const edges = edgesOf.flat().sort((a, b) => b.strength - a.strength);
const drawnOf = edgesOf.map((own, k) => page.graphs[k].drawn.map((at) => own[at]));
const nodes = page.graphs
  .flatMap((graph) => records(graph.measures).map((node, feature) => ({ ...node, feature, group: graph.name })))
  .sort((a, b) => b.strength - a.strength);
const changes = records(page.differences?.edges ?? { value: [] }).map((edge, k) =>
  Object.assign(edge, { k, strength: edge.value, colour: page.differences.key[edge.odd][1] }),
);

const passes = (edge) => edge.strength >= state.least && (state.q === null || (edge.q ?? 1) <= state.q);
const wanted = (feature) => (state.chosen !== null ? feature === state.chosen : (state.matches?.has(feature) ?? true));
const touches = (edge) => wanted(edge.source) || wanted(edge.target);
const signed = (value) => element("span", { className: value > 0 ? "positive" : "negative" }, fixed(value));
const percent = (share) => (share === null ? "–" : `${Math.round(100 * share)}%`);

function link(feature) {
  const onclick = () => {
    choose(feature, true);
    byId("graph").scrollIntoView();
  };
  return element("button", { className: "link", onclick }, label[feature]);
}

function keyLine(colour, name, kind = "") {
  const swatch = element("span", { className: `swatch ${kind}` });
  swatch.style.background = colour;
  return element("div", {}, swatch, name);
}

// In a large graph, a few very strong edges must not wash out the rest.
function nearTop(list) {
  const strengths = list.map((edge) => edge.strength).sort((a, b) => b - a);
  return strengths[Math.floor(strengths.length / 50)] ?? 1;
}

function addNetwork(home, caption, own, top, scene = page) {
  const figure = element("figure", {}, caption === null ? "" : element("figcaption", {}, caption));
  home.append(figure);
  // Every panel must be on the page, and so have its final width, before any is drawn.
  return () => networks.push(new Network(figure, scene, own, top, (feature) => choose(feature)));
}

function drawNetworks() {
  const top = nearTop(drawnOf.flat());
  const starts = page.graphs.map(({ name, total }, k) =>
    addNetwork(byId("panels"), name === null ? null : `${name}: ${count(total)} edges`, drawnOf[k], top),
  );
  if (grouped) {
    // Here colour stands for a group, so the nodes have none.
    const features = { ...page.features, colour: label.map(() => page.colours.plain) };
    starts.push(addNetwork(byId("difference-panel"), null, changes, nearTop(changes), { ...page, features }));
  }
  starts.forEach((start) => start());
  const sideBySide = networks.slice(0, page.graphs.length).map((network) => network.cy);
  let following = false;
  for (const leader of sideBySide) {
    leader.on("viewport", () => {
      if (following) return;
      following = true;
      for (const cy of sideBySide) if (cy !== leader) cy.viewport({ zoom: leader.zoom(), pan: { ...leader.pan() } });
      following = false;
    });
  }
  const several = new Set(page.features.colour).size > 1;
  byId("key").append(
    keyLine(page.colours.positive, "positive partial correlation"),
    keyLine(page.colours.negative, "negative partial correlation"),
    ...page.key.map(([name, colour]) => keyLine(colour, name, "node")),
    element("p", { className: "small" }, "Wider and darker is stronger.", several && !page.key.length ? " Colours mark communities." : ""),
  );
}

const reach = edges.reduce((most, e) => Math.max(most, Math.abs(e.lower ?? 0), Math.abs(e.upper ?? 0), e.strength), 0);

function interval(edge) {
  const centre = edge.estimate ?? edge.value;
  const at = (value) => 50 + (48 * value) / reach;
  const [bar, dot] = [element("span"), element("span", { className: "dot" })];
  const [from, to] = tested ? [edge.lower ?? centre, edge.upper ?? centre] : [Math.min(centre, 0), Math.max(centre, 0)];
  Object.assign(bar.style, { left: `${at(from)}%`, width: `${at(to) - at(from)}%` });
  dot.style.left = `${at(centre)}%`;
  return element("span", { className: `interval ${centre > 0 ? "positive" : "negative"}` }, bar, dot);
}

const featureColumn = (title, end) => ({ title, text: true, value: (row) => label[row[end]], show: (row) => link(row[end]) });
const numberColumn = (title, name, form = fixed) => ({ title, value: (row) => row[name], show: (row) => form(row[name]) });
const groupColumn = grouped ? [{ title: "Group", text: true, value: (row) => row.group }] : [];
const pairColumns = () => [featureColumn("Feature", "source"), featureColumn("Other feature", "target")];
const qColumn = () => ({ ...numberColumn("q-value", "q", chance), rising: true });

const edgeTable = new Table(byId("edge-table"), [
  ...groupColumn,
  ...pairColumns(),
  numberColumn(tested ? "Fitted" : "Partial correlation", "value"),
  ...(tested
    ? [
        numberColumn("Estimate", "estimate"),
        { title: "95% interval", value: (e) => e.lower, show: (e) => `${fixed(e.lower)} to ${fixed(e.upper)}` },
      ]
    : []),
  { title: "", value: interval },
  ...(tested ? [qColumn()] : []),
]);
const featureTable = new Table(byId("feature-table"), [
  ...groupColumn,
  featureColumn("Feature", "feature"),
  numberColumn("Degree", "degree", count),
  numberColumn("Strength", "strength"),
  numberColumn("Expected influence", "expected_influence"),
  numberColumn("Variance explained", "variance_explained", percent),
  { title: "Community", rising: true, value: (n) => community[n.feature] || null, show: (n) => community[n.feature] || "–" },
]);

function describeDifferences() {
  const { total, overall, groups, values, key } = page.differences;
  const withQ = "q" in page.differences.edges;
  const pairs = total === 1 ? "1 pair differs" : `${count(total)} pairs differ`;
  byId("differing").textContent =
    (withQ
      ? `${pairs} between the groups, at a false discovery rate of 5%. ` +
        `The p-value for any difference at all is ${chance(overall)}.`
      : `${pairs} between the fitted graphs. These differences are not tested, and many may be noise. ` +
        "To test them, make the report with the data and its groups (--data and --groups).") +
    (total > changes.length ? ` The widest ${count(changes.length)} are shown.` : "");
  byId("difference-panel").append(element("div", { className: "small" }, ...key.map(([name, colour]) => keyLine(colour, name))));
  return new Table(byId("difference-table"), [
    ...pairColumns(),
    ...groups.map((title, g) => ({ title, value: (e) => values[g][e.k], show: (e) => fixed(values[g][e.k]) })),
    withQ ? qColumn() : numberColumn("Difference", "value"),
  ]);
}

function describeChoice() {
  const { chosen, matches } = state;
  const say = (text) => element("p", { className: "small" }, text);
  if (chosen === null) {
    if (!matches) return [say("Click a node to see its neighbours. Scroll to zoom, and drag to move.")];
    const found = [...matches].slice(0, 20).map((feature) => element("div", {}, link(feature)));
    return [element("h3", {}, `${count(matches.size)} features match`), ...found, say("")];
  }
  const parts = [element("h3", {}, label[chosen])];
  if (!page.drawn.includes(chosen)) parts.push(say("It has none of the edges that are drawn."));
  page.graphs.forEach(({ name, measures }, k) => {
    const near = edgesOf[k].filter((edge) => touches(edge) && passes(edge));
    const [degree, share] = [measures.degree[chosen], measures.variance_explained[chosen]];
    const rows = near.slice(0, 200).map((edge) =>
      element(
        "tr",
        {},
        element("td", {}, link(edge.source === chosen ? edge.target : edge.source)),
        element("td", { className: "number" }, signed(edge.value)),
      ),
    );
    let text = `${name === null ? "" : `${name}: `}${count(degree)} neighbour${degree === 1 ? "" : "s"}`;
    if (degree && share !== null) text += `, explaining ${percent(share)} of its variance`;
    parts.push(say(`${text}${rows.length < degree ? `; ${count(rows.length)} listed` : ""}.`), element("table", {}, ...rows));
  });
  return parts;
}

function update() {
  networks.forEach((network, k) => network.show(k < page.graphs.length ? passes : () => true, state.chosen, state.matches));
  byId("chosen").replaceChildren(...describeChoice());
  const total = page.graphs.reduce((sum, graph) => sum + graph.total, 0);
  const drawn = drawnOf.flat();
  const part = page.byCommunity ? "the strongest communities" : `the strongest ${count(drawn.length)}`;
  const hidden = page.map ? 0 : page.size - page.drawn.length;
  byId("shown").textContent =
    `Showing ${count(drawn.filter(passes).length)} of ${count(total)} edges.` +
    (drawn.length < total ? ` To keep the page quick, only ${part} are drawn.` : "") +
    (hidden ? ` Features with no edge drawn are left out: ${count(hidden)} of ${count(page.size)}.` : "");
  const only = state.chosen !== null ? `Only those of ${label[state.chosen]}. ` : "";
  const cut = edges.length < total ? `This page holds the strongest ${count(edges.length)} of ${count(total)} edges.` : "";
  edgeTable.fill(edges.filter((edge) => passes(edge) && touches(edge)), only + cut);
  const lost = label.length < page.size ? `This page holds ${count(label.length)} of ${count(page.size)} features.` : "";
  featureTable.fill(nodes.filter((node) => wanted(node.feature)), lost);
  differenceTable?.fill(changes.filter(touches), only);
}

function choose(feature, travel = false) {
  state.chosen = feature;
  if (feature === null) [state.matches, byId("search").value] = [null, ""];
  update();
  // In a small graph everything is in sight already.
  if (travel && page.drawn.length > 120) {
    for (const network of networks) if (network.near?.length) network.fit(network.near);
  }
}

function search(text) {
  const lower = text.trim().toLowerCase();
  const found = lower ? label.flatMap((name, k) => (name.toLowerCase().includes(lower) ? [k] : [])) : [];
  byId("matches").replaceChildren(...found.slice(0, 20).map((k) => element("option", { value: label[k] })));
  const exact = found.find((k) => label[k] === text) ?? found.find((k) => label[k].toLowerCase() === lower);
  const single = exact ?? (found.length === 1 ? found[0] : null);
  state.matches = lower && single === null ? new Set(found) : null;
  if (single !== null) return choose(single, true);
  state.chosen = null;
  update();
}

function filter() {
  state.least = byId("strength").valueAsNumber;
  state.q = byId("q")?.value ? Number(byId("q").value) : null;
  byId("least").value = state.least;
  update();
}

function reset() {
  byId("strength").value = 0;
  if (tested) byId("q").value = "";
  [state.chosen, state.matches, byId("search").value] = [null, null, ""];
  filter();
  for (const network of networks) network.fit();
}

drawNetworks();
const differenceTable = grouped ? describeDifferences() : null;
byId("strength").max = edges[0]?.strength ?? 0;
byId("strength").oninput = filter;
if (tested) byId("q").onchange = filter;
byId("search").oninput = ({ target }) => search(target.value);
byId("closer").onclick = () => networks[0].zoomBy(1.5);
byId("farther").onclick = () => networks[0].zoomBy(1 / 1.5);
byId("reset").onclick = reset;
update();
