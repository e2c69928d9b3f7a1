// One panel of a graph: a map's ground below, Cytoscape's nodes and edges, and names above.
"use strict";

// The least distance between two nodes, at a zoom of 1.
const UNIT = 40;

class Network {
  // `edges` have source, target, strength and colour. `top` is the strength that is drawn widest.
  constructor(home, page, edges, top, onChoice) {
    Object.assign(this, { page, top, features: page.features, count: Math.max(edges.length, 1) });
    this.ground = element("canvas");
    this.names = element("div", { className: "names" });
    const stage = element("div", { className: "stage" });
    this.box = element("div", { className: "panel" }, this.ground, element("div", {}, stage), this.names);
    stage.style.height = "100%";
    home.append(this.box);
    this.scale = page.map ? this.mapScale() : [UNIT, UNIT];
    this.cy = cytoscape({
      container: stage,
      elements: this.elements(edges),
      layout: { name: "preset", fit: false },
      autounselectify: true,
      autoungrabify: Boolean(page.map) || page.graphs.length > 1,
      boxSelectionEnabled: false,
      textureOnViewport: edges.length > 1000,
    });
    this.order = page.drawn.map((k) => this.cy.$id(`n${k}`)).filter((node) => node.length);
    this.cy.on("tap", ({ target }) => onChoice(target.data?.("feature") ?? null));
    this.cy.on("viewport position resize", () => this.redrawSoon());
    this.cy.on("zoom", () => {
      clearTimeout(this.settling);
      this.settling = setTimeout(() => this.restyle(), 150);
    });
    this.cy.on("mouseover", "node", ({ target }) => (this.box.title = this.label(target) ?? ""));
    this.cy.on("mouseout", "node", () => (this.box.title = ""));
    // Cytoscape's own wheel needs some forty notches to get from a large graph to its names.
    const onWheel = (event) => {
      event.preventDefault();
      event.stopPropagation();
      const { left, top } = stage.getBoundingClientRect();
      const pixels = event.deltaY * (event.deltaMode ? 30 : 1);
      this.zoomBy(Math.exp(-pixels / 500), { x: event.clientX - left, y: event.clientY - top });
    };
    this.box.addEventListener("wheel", onWheel, { capture: true, passive: false });
    this.fit();
    this.restyle();
  }

  label(node) {
    return this.features.label[node.data("feature")];
  }

  mapScale() {
    const { low, high, equal, count } = this.page.map;
    const [width, height] = [0, 1].map((k) => high[k] - low[k] || 1);
    const stretch = equal ? 1 : width / height / 1.4;
    const scale = UNIT * Math.sqrt(count / (width * height * stretch));
    if (equal) this.box.style.maxHeight = `${Math.max((this.box.clientWidth * height) / width + 90, 260)}px`;
    return [scale, scale * stretch];
  }

  place(x, y) {
    return { x: x * this.scale[0], y: -y * this.scale[1] };
  }

  elements(edges) {
    const { x, y, colour } = this.features;
    const made = this.page.drawn
      .filter((k) => x[k] !== null && y[k] !== null)
      .map((k) => ({ data: { id: `n${k}`, feature: k, colour: colour[k] }, position: this.place(x[k], y[k]) }));
    const link = (edge, source, target) => made.push({ data: { edge, source, target, colour: edge.colour } });
    // The strongest come last, and so on top.
    for (const edge of [...edges].reverse()) {
      const { source, target } = edge;
      if ([x[source], y[source], x[target], y[target]].includes(null)) continue;
      if (!this.page.map?.wraps || Math.abs(x[source] - x[target]) <= 180) {
        link(edge, `n${source}`, `n${target}`);
        continue;
      }
      // Round the globe, an edge leaves at one side and comes in at the other.
      for (const [from, to] of [[source, target], [target, source]]) {
        const id = `beyond${made.length}`;
        const position = this.place(x[to] + 360 * Math.sign(x[from] - x[to]), y[to]);
        made.push({ data: { id, colour: colour[to] }, position, classes: "beyond" });
        link(edge, `n${from}`, id);
      }
    }
    return made;
  }

  fit(nodes) {
    let box = (nodes ?? this.cy.nodes()).boundingBox({ includeEdges: false });
    if (this.page.map && !nodes) {
      const [low, high] = [this.page.map.low, this.page.map.high].map((end) => this.place(...end));
      box = { x1: low.x, y1: high.y, w: high.x - low.x, h: low.y - high.y };
    }
    const [width, height] = [this.cy.width(), this.cy.height()];
    const zoom = Math.min((width - 90) / (box.w + UNIT / 2), (height - 50) / (box.h + UNIT / 2), nodes ? 1.2 : 2.2);
    const pan = { x: width / 2 - zoom * (box.x1 + box.w / 2), y: height / 2 - zoom * (box.y1 + box.h / 2) };
    if (!nodes) this.cy.minZoom(zoom / 3).maxZoom(8);
    this.cy.viewport({ zoom, pan });
  }

  zoomBy(factor, renderedPosition = { x: this.cy.width() / 2, y: this.cy.height() / 2 }) {
    this.cy.zoom({ level: this.cy.zoom() * factor, renderedPosition });
  }

  // Sizes are set in pixels of the screen, so that zooming in parts the nodes and does not swell them.
  restyle() {
    const zoom = this.cy.zoom();
    const longest = this.order.reduce((most, node) => Math.max(most, this.label(node).length), 2.5);
    const roomy = Math.min(0.72 * UNIT * zoom, 52);
    this.fitting = Math.min((1.5 * roomy) / longest, 14);
    this.inside = this.fitting >= 8.5 && !this.page.map;
    this.diameter = this.inside ? roomy : Math.max(Math.min(roomy * (this.page.map ? 0.35 : 1), 18), 2.5);
    const widest = Math.max(Math.min(0.16 * UNIT * zoom, 8), 2);
    const faintest = Math.min(Math.max((0.45 * this.order.length) / this.count, 0.14), 0.45);
    const share = (line) => Math.min(line.data("edge").strength / this.top, 1);
    const size = this.diameter / zoom;
    this.cy.style([
      {
        selector: "node",
        style: {
          width: size,
          height: size,
          "background-color": "data(colour)",
          "border-color": "#444",
          "border-width": Math.min(1, this.diameter / 10) / zoom,
        },
      },
      {
        selector: "edge",
        style: {
          "curve-style": "haystack",
          "line-color": "data(colour)",
          width: (line) => (0.7 + (widest - 0.7) * share(line) ** (this.count > 40 ? 1.3 : 1)) / zoom,
          "line-opacity": (line) => faintest + (0.95 - faintest) * share(line),
          events: "no",
        },
      },
      { selector: ".faded", style: { opacity: 0.12 } },
      { selector: "edge.near", style: { "line-opacity": 0.95 } },
      { selector: ".chosen", style: { "border-width": 3 / zoom, "border-color": "#000" } },
      { selector: ".beyond", style: { opacity: 0, events: "no" } },
      { selector: ".hidden", style: { display: "none" } },
    ]);
    this.redrawSoon();
  }

  // Show the edges that pass, and bring out one feature with its neighbours, or several matches.
  show(passes, chosen, matches) {
    const { cy } = this;
    cy.batch(() => {
      cy.edges().forEach((line) => void line.toggleClass("hidden", !passes(line.data("edge"))));
      cy.$(".faded, .near, .chosen").removeClass("faded near chosen");
      this.near = null;
      if (chosen !== null) {
        const node = cy.$id(`n${chosen}`).addClass("chosen");
        const lines = node.connectedEdges().not(".hidden").addClass("near");
        this.near = node.union(lines.connectedNodes());
      } else if (matches) {
        this.near = cy.nodes().filter((node) => matches.has(node.data("feature")));
      }
      if (this.near) cy.elements().not(this.near).not(".near").addClass("faded");
    });
    this.redrawSoon();
  }

  redrawSoon() {
    cancelAnimationFrame(this.frame);
    this.frame = requestAnimationFrame(() => {
      if (this.page.map) this.drawGround();
      this.drawNames();
    });
  }

  // Name the nodes in order of importance, each where it touches no earlier name.
  drawNames() {
    const pen = this.ground.getContext("2d");
    const size = this.inside ? this.fitting : this.order.length <= 40 ? 13 : 11;
    pen.font = `${size}px ${getComputedStyle(this.names).fontFamily}`;
    const [width, height] = [this.cy.width(), this.cy.height()];
    const sides = this.inside ? [[0, 0]] : [[0, -1], [0, 1], [1, 0], [-1, 0]];
    const everyName = this.inside || this.order.length <= 120 || this.cy.zoom() > 0.6;
    const most = this.near ? 60 : this.page.map ? 0 : everyName ? 300 : 50;
    const taken = [];
    for (const node of this.near ?? this.order) {
      if (taken.length >= (this.page.map && this.near ? 1 : most)) break;
      const at = node.renderedPosition();
      const label = this.label(node);
      if (label === undefined || at.x < 0 || at.y < 0 || at.x > width || at.y > height) continue;
      const text = label.length > 28 ? `${label.slice(0, 19)}…${label.slice(-8)}` : label;
      const [w, h] = [pen.measureText(text).width / 2 + 1, 0.6 * size + 0.5];
      const gap = this.diameter / 2 + 1;
      const spot = sides
        .map(([across, down]) => ({ x: at.x + across * (w + gap), y: at.y + down * (h + gap), w, h, text }))
        .filter(({ x, y }) => x > w && y > h && x < width - w && y < height - h)
        .find(({ x, y }) => taken.every((t) => Math.abs(x - t.x) > w + t.w || Math.abs(y - t.y) > h + t.h));
      if (spot) taken.push(spot);
    }
    this.names.replaceChildren(
      ...taken.map(({ x, y, text }) => {
        const name = element("span", { className: this.inside ? "" : "beside" }, text);
        Object.assign(name.style, { left: `${x}px`, top: `${y}px`, fontSize: `${size}px` });
        return name;
      }),
    );
  }

  drawGround() {
    const { xs, ys, cells, palette, axes } = this.page.map;
    const [width, height, zoom, pan] = [this.cy.width(), this.cy.height(), this.cy.zoom(), this.cy.pan()];
    Object.assign(this.ground, { width: width * devicePixelRatio, height: height * devicePixelRatio });
    const pen = this.ground.getContext("2d");
    pen.scale(devicePixelRatio, devicePixelRatio);
    const across = (x) => pan.x + zoom * this.scale[0] * x;
    const down = (y) => pan.y - zoom * this.scale[1] * y;
    if (cells) {
      const borders = (ticks) =>
        [2 * ticks[0] - ticks[1], ...ticks].map((tick, k) => (tick + (ticks[k] ?? 2 * tick - ticks[k - 2])) / 2);
      const [lefts, tops] = [borders(xs).map(across), borders(ys).map(down)].map((ends) => ends.map(Math.round));
      pen.globalAlpha = 0.45;
      cells.forEach((line, row) =>
        line.forEach((shade, k) => {
          if (shade < 0) return;
          pen.fillStyle = palette[shade];
          pen.fillRect(lefts[k], tops[row], lefts[k + 1] - lefts[k], tops[row + 1] - tops[row]);
        }),
      );
    }
    Object.assign(pen, { globalAlpha: 1, fillStyle: "#59636e", font: "11px sans-serif", textBaseline: "middle" });
    const ticks = (toScreen, from, to) => {
      const perUnit = toScreen(1) - toScreen(0);
      const power = 10 ** Math.floor(Math.log10(50 / Math.abs(perUnit)));
      const step = power * [1, 2, 5, 10].find((factor) => factor * power * Math.abs(perUnit) >= 50);
      const [low, high] = [from, to].map((end) => (end - toScreen(0)) / perUnit / step);
      const length = Math.floor(high) - Math.ceil(low) + 1;
      return Array.from({ length }, (_, k) => Number(((Math.ceil(low) + k) * step).toPrecision(10)));
    };
    pen.fillText(axes[1], 5, 10);
    for (const y of ticks(down, height - 28, 26)) pen.fillText(y, 5, down(y));
    pen.textAlign = "right";
    pen.fillText(axes[0], width - 5, height - 9);
    pen.textAlign = "center";
    for (const x of ticks(across, 30, width - 60)) pen.fillText(x, across(x), height - 9);
  }
}
