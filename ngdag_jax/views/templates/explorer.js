// The interactive graph. Names reach the page only as text nodes and as labels on the canvas.
(() => {
  "use strict";
  const byId = (id) => document.getElementById(id);
  const { variables, links, dags, layered, lowest } = JSON.parse(byId("explorer-data").textContent);
  const [search, view, slider, details] = ["search", "view", "threshold", "details"].map(byId);
  const COLOURS = { "+": "#0072b2", "−": "#d55e00", "": "#55636f" };
  const LARGEST_FIT = 2.8;
  const pairKey = (a, b) => `${Math.min(a, b)}-${Math.max(a, b)}`;
  const linkOf = new Map(links.map((link) => [pairKey(link.source, link.target), link]));
  const home = (node) => ({ x: variables[node].centre[0], y: variables[node].centre[1] });
  let shown = [];
  let chosen = null;

  byId("explorer").hidden = false;
  byId("still")?.classList.add("print-only");
  slider.min = lowest;
  byId("names").append(...variables.map(({ name }) => new Option("", name)));

  const cy = cytoscape({
    container: byId("graph"),
    layout: { name: "preset" },
    elements: variables.map(({ label, size, failures }, node) => ({
      data: { id: String(node), label, width: size[0], height: size[1] },
      position: home(node),
      classes: failures.length ? "failed" : "",
    })),
    minZoom: 0.03,
    maxZoom: 8,
    autounselectify: true,
    boxSelectionEnabled: false,
    userZoomingEnabled: false,
    textureOnViewport: !layered,
    style: Object.entries({
      node: {
        shape: "round-rectangle", width: "data(width)", height: "data(height)",
        label: "data(label)", "font-size": 9, color: "#22303c", "text-valign": "center",
        "background-color": "#e3f0f8", "border-color": "#55636f", "border-width": 0.7,
      },
      "node.failed": { "background-color": "#fbe7b2" },
      "node.chosen": { "border-width": 2.2, "border-color": "#22303c" },
      "node.match": { "underlay-color": "#009e73", "underlay-opacity": 0.45, "underlay-padding": 8 },
      edge: {
        "curve-style": "straight", width: "data(width)", "arrow-scale": 0.55,
        "line-color": "data(colour)", "target-arrow-color": "data(colour)", color: "data(colour)",
        label: "data(sign)", "font-size": 7, "font-weight": "bold", "min-zoomed-font-size": 6,
        "text-outline-color": "white", "text-outline-width": 1.3,
      },
      "edge[?directed]": { "target-arrow-shape": "triangle" },
      "edge[?doubt]": { "line-style": "dashed", "line-dash-pattern": [3, 2.5] },
      "edge[weights]": {
        "curve-style": "unbundled-bezier", "edge-distances": "node-position",
        "control-point-weights": "data(weights)", "control-point-distances": "data(distances)",
        "source-endpoint": "data(leaves)", "target-endpoint": "data(arrives)",
      },
      ".faded": layered ? { opacity: 0.13 } : { display: "none" },
    }).map(([selector, style]) => ({ selector, style })),
  });

  // Cytoscape takes a curve's points along and across the line between its nodes.
  function curve(route, source, target) {
    const [from, to] = [home(source), home(target)];
    const [dx, dy] = [to.x - from.x, to.y - from.y];
    const length = Math.hypot(dx, dy);
    const inner = route.slice(1, -1).map(([x, y]) => [x - from.x, y - from.y]);
    const port = ([x, y], centre) => `${(x - centre.x).toFixed(1)}px ${(y - centre.y).toFixed(1)}px`;
    return {
      weights: inner.map(([x, y]) => (x * dx + y * dy) / length ** 2),
      distances: inner.map(([x, y]) => (y * dx - x * dy) / length),
      leaves: port(route[0], from),
      arrives: port(route.at(-1), to),
    };
  }

  // An edge of a single DAG may be improbable, or run against the likelier direction.
  function edgeOfDag([source, target]) {
    const link = linkOf.get(pairKey(source, target));
    if (link?.source === source) return { ...link, directed: true };
    const route = link?.route && [...link.route].reverse();
    return { ...link, source, target, route, directed: true, coefficient: [null, null, null] };
  }

  function drawEdges() {
    const threshold = Number(slider.value);
    slider.disabled = view.value !== "adjacencies";
    byId("level").value = threshold.toFixed(2);
    shown = slider.disabled
      ? dags[view.value].map(edgeOfDag)
      : links.filter((link) => link.adjacent > threshold);
    cy.batch(() => {
      cy.edges().remove();
      cy.add(shown.map(({ source, target, adjacent, directed, doubt, coefficient, route }) => {
        const sign = coefficient[0] > 0 ? "+" : coefficient[0] < 0 ? "−" : "";
        const data = {
          id: pairKey(source, target), source: String(source), target: String(target),
          directed, doubt, sign, colour: COLOURS[sign], width: 0.2 + 1.1 * (adjacent ?? 0),
        };
        return { data: route ? { ...data, ...curve(route, source, target) } : data };
      }));
    });
    choose(chosen, chosen !== null && !layered);
  }

  function fit(elements) {
    cy.resize();
    cy.fit(elements, 20);
    if (cy.zoom() > LARGEST_FIT) cy.zoom(LARGEST_FIT).center(elements);
  }

  // In a large graph neighbours lie far apart, so they are gathered: causes left, the rest right.
  function gather(node) {
    const causes = node.incomers("edge[?directed]").sources();
    const rest = node.neighborhood("node").difference(causes);
    const centre = node.position();
    for (const [side, nodes] of [[-1, causes], [1, rest]]) {
      const reach = node.width() / 2 + Math.max(70, 6 * nodes.length);
      nodes.forEach((other, row) => {
        const x = centre.x + side * (reach + other.width() / 2);
        other.position({ x, y: centre.y + 26 * (row - (nodes.length - 1) / 2) });
      });
    }
  }

  function choose(index, refit = true) {
    chosen = index;
    details.hidden = index === null;
    const node = index === null ? null : cy.$id(String(index));
    const near = node ? node.closedNeighborhood() : cy.elements();
    cy.batch(() => {
      cy.elements().removeClass("faded chosen match").difference(near).addClass("faded");
      node?.addClass("chosen");
      if (!layered && refit) cy.nodes().positions((each) => home(Number(each.id())));
    });
    if (node && !layered) gather(node);
    if (node) describe(index);
    const doubted = shown.filter((link) => link.doubt).length;
    byId("count").textContent = `${shown.length.toLocaleString("en")} ` +
      `${slider.disabled ? "edge" : "link"}${shown.length === 1 ? "" : "s"}` +
      (doubted ? `, ${doubted.toLocaleString("en")} in doubt` : "");
    if (refit) fit(layered ? cy.elements() : near);
  }

  function element(tag, ...children) {
    const made = document.createElement(tag);
    made.append(...children);
    return made;
  }

  function row(before, other, after, probability, [mean, lower, upper]) {
    const figure = (value) => String(Number(value.toPrecision(3))).replace("-", "−");
    const button = element("button", element("bdi", variables[other].name));
    button.addEventListener("click", () => choose(other));
    const known = ![mean, lower, upper].includes(null);
    return element("tr", element("td", before, button, after), ...[
      probability?.toFixed(2) ?? `< ${lowest}`,
      known ? figure(mean) : "",
      known ? `${figure(lower)} to ${figure(upper)}` : "",
    ].map((text) => element("td", text)));
  }

  function describe(index) {
    const { name, failures, effects, moreEffects } = variables[index];
    details.replaceChildren(byId("details-template").content.cloneNode(true));
    const part = (selector) => details.querySelector(selector);
    part(".close").addEventListener("click", () => choose(null));
    part("h3").append(element("bdi", name));
    part(".failures").append(...failures.map((text) => element("li", text)));
    const own = shown.filter((link) => link.source === index || link.target === index);
    part(".neighbours tbody").append(...own.map((link) => {
      const leaves = link.source === index;
      const arrow = (leaves ? "→" : "←") + (link.directed ? " " : "? ");
      const other = leaves ? link.target : link.source;
      return row(arrow, other, link.doubt ? " (in doubt)" : "", link.adjacent, link.coefficient);
    }));
    part(".neighbours").hidden = !own.length;
    part(".no-neighbours").hidden = own.length > 0;
    part(".effects tbody").append(...effects.map(([other, mean, lower, upper, matters]) =>
      row("", other, "", matters, [mean, lower, upper])));
    part(".effects").hidden = !effects.length;
    part(".more-effects").textContent = !effects.length ? "No effect of it is likely to matter."
      : moreEffects ? `And ${moreEffects} more, none more likely to matter.` : "";
  }

  // Typing marks the matches. A whole name, or Enter, chooses one.
  function find(takeFirst) {
    const typed = search.value.trim();
    const where = (test) => [...variables.keys()].filter((node) => test(variables[node].name));
    const matches = typed ? where((name) => name.toLowerCase().includes(typed.toLowerCase())) : [];
    const found = where((name) => name === typed)[0] ?? (takeFirst ? matches[0] : undefined);
    choose(found ?? null, found !== undefined || chosen !== null);
    if (found !== undefined || !typed) return;
    cy.batch(() => matches.forEach((node) => cy.$id(String(node)).addClass("match")));
    byId("count").textContent = `${matches.length} of ${variables.length} variables match`;
  }

  function zoomBy(factor) {
    cy.zoom({ level: cy.zoom() * factor, renderedPosition: { x: cy.width() / 2, y: cy.height() / 2 } });
  }

  // Cytoscape remembers where the graph was, and hears late of a scroll and never of a reflow.
  byId("graph").addEventListener("pointerdown", () => cy.resize(), true);
  cy.on("tap", "node", (event) => choose(Number(event.target.id())));
  cy.on("tap", (event) => event.target === cy && chosen !== null && choose(null));
  // The wheel scrolls the page until the reader has taken hold of the graph.
  cy.on("tapstart", () => cy.userZoomingEnabled(true));
  byId("graph").addEventListener("mouseleave", () => cy.userZoomingEnabled(false));
  slider.addEventListener("input", drawEdges);
  view.addEventListener("change", drawEdges);
  search.addEventListener("input", () => find(false));
  search.addEventListener("keydown", (event) => event.key === "Enter" && find(true));
  byId("zoom-in").addEventListener("click", () => zoomBy(1.5));
  byId("zoom-out").addEventListener("click", () => zoomBy(1 / 1.5));
  byId("reset").addEventListener("click", () => {
    search.value = "";
    cy.nodes().positions((node) => home(Number(node.id())));
    choose(null);
  });
  drawEdges();
  fit(cy.elements());
  // A notebook may lay out its frame only later.
  let width = byId("explorer").clientWidth;
  new ResizeObserver(() => {
    if (width !== byId("explorer").clientWidth) choose(chosen);
    width = byId("explorer").clientWidth;
  }).observe(byId("explorer"));
})();
