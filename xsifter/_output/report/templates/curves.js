"use strict";
// A source's light curves and spectrum, drawn when asked for. The numbers come from curves.py; the styles are those of svg.py.

function brief(value, digits) {
  const rounded = Number(value.toPrecision(digits));
  return rounded && Math.abs(rounded) < 1e-3 ? rounded.toExponential() : String(rounded);
}

// Returns about `most` round numbers within a range, each with its text.
function roundTicks([low, high], most) {
  const rough = (high - low) / most, decade = 10 ** Math.floor(Math.log10(rough));
  const step = decade * [1, 2, 5, 10].find((factor) => decade * factor >= 0.999 * rough), first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, n) => (first + n) * step).map((tick) => [tick, step >= 1000 ? `${tick / 1000}${tick ? "k" : ""}` : brief(tick, 7)]);
}

// One pair of axes, whose `x` and `y` turn data into pixels.
class Axes {
  constructor(width, xRange, yRange, description) {
    Object.assign(this, { xRange, yRange, left: 46, top: 6, right: width - 8, bottom: 108 });
    this.svg = this.add("svg", { class: "plot", role: "img", viewBox: `0 0 ${width} 142`, "aria-label": description }, "", null);
    const scale = ([low, high], from, to) => (value) => Number((from + (to - from) * Math.min(Math.max((value - low) / (high - low), 0), 1)).toFixed(1));
    [this.x, this.y] = [scale(xRange, this.left, this.right), scale(yRange, this.bottom, this.top)];
  }

  add(tag, attributes, text = "", parent = this.svg) {
    const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
    for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
    made.append(text);
    parent?.append(made);
    return made;
  }

  path(style, commands, title) {
    const path = this.add("path", { class: style, d: commands });
    if (title) this.add("title", {}, title, path);
  }

  span(start, stop, style, title) {
    this.path(style, `M${this.x(start)} ${this.top}H${Math.max(this.x(stop), this.x(start) + 1)}V${this.bottom}H${this.x(start)}z`, title);
  }

  frame(xLabel, yLabel, xTicks = roundTicks(this.xRange, 6)) {
    const { left, top, right, bottom } = this;
    let free = 0;
    for (const [tick, text] of xTicks) {
      const half = 3.2 * text.length, x = Math.min(this.x(tick), right + 8 - half);
      if (x - half < free) continue;
      this.path("axis", `M${this.x(tick)} ${bottom}v4`);
      this.add("text", { x, y: bottom + 15, "text-anchor": "middle" }, text);
      free = x + half + 8;
    }
    for (const [tick, text] of roundTicks(this.yRange, 4.5)) {
      this.path("grid", `M${left} ${this.y(tick)}H${right}`);
      this.add("text", { x: left - 5, y: this.y(tick) + 3.5, "text-anchor": "end" }, text);
    }
    this.path("axis", `M${left} ${top}V${bottom}H${right}`);
    this.add("text", { x: (left + right) / 2, y: bottom + 30, "text-anchor": "middle" }, xLabel);
    this.add("text", { transform: `translate(10 ${(top + bottom) / 2 + 4})rotate(-90)`, "text-anchor": "middle" }, yLabel);
  }

  // Draws a level for each bin, joined to the one before if they touch, over a box for its error.
  steps(bins) {
    const { x, y } = this;
    this.path("error", bins.map((bin) => `M${x(bin.left)} ${y(bin.value - bin.error)}H${x(bin.right)}V${y(bin.value + bin.error)}H${x(bin.left)}z`).join(""));
    const start = (bin, n) => (n && x(bin.left) - x(bins[n - 1].right) < 0.5 ? "V" : `M${x(bin.left)} `);
    this.path("curve", bins.map((bin, n) => `${start(bin, n)}${y(bin.value)}H${x(bin.right)}`).join(""));
  }
}

function sourceCurves(data, markers) {
  const { spans, labels, epochs } = data.curves;
  // Returns a function that gives one source's rows of some columns.
  function rowsOf({ lengths, columns }) {
    let total = 0;
    const stops = lengths.map((length) => (total += length));
    return ({ row: { index } }) => Array.from({ length: lengths[index] }, (_, n) =>
      Object.fromEntries(Object.entries(columns).map(([name, column]) => [name, column[stops[index] - lengths[index] + n]]))).filter(({ value }) => Number.isFinite(value));
  }
  const [lightOf, foldedOf, spectrumOf, epochsOf] = ["light", "folded", "spectra", "epochs"].map((name) => data.curves[name] && rowsOf(data.curves[name]));
  const ks = (time) => spans.reduce((sum, [start, stop]) => sum + Math.min(Math.max(time - start, 0), stop - start), 0) / 1000;
  const stretches = spans.map(([start, stop], n) => ({ from: ks(start), to: ks(stop), label: labels[n] }));
  const rangeOf = (bins) => [Math.min(0, ...bins.map(({ value }) => value)), 1.08 * Math.max(1e-9, ...bins.map(({ value, error }) => value + error))];
  const figure = (name, heading, remark, svg) => element("figure", { className: name }, element("figcaption", { title: remark }, element("b", {}, heading), ` ${remark}`), svg);

  function lightCurve(marker, width) {
    const bins = lightOf(marker), { row } = marker, isJoined = spans.length > 1;
    if (!bins.length) return null;
    const middle = ({ left, right }) => (left + right) / 2;
    const own = stretches.filter(({ from, to }) => to >= middle(bins[0]) && from <= middle(bins.at(-1)));
    const axes = new Axes(width, [own[0].from, own.at(-1).to], rangeOf(bins), "Light curve"), shaded = new Set();
    own.forEach(({ from, to, label }, n) => isJoined && axes.span(from, to, n % 2 ? "gap" : "clear", label));
    for (const event of markers.filter((other) => other.isTransient && other.row.CLEAN && other.row.IMAGE_SOURCE === row.COMPONENT)) {
      axes.span(ks(event.row.T_START), ks(event.row.T_STOP), "window", event.label);
      shaded.add("transients in yellow");
    }
    if (marker.changes.some(({ kind }) => kind === "dip")) {
      axes.span(ks(row.DIP_START), ks(row.DIP_STOP), "dip", "The dip");
      shaded.add("the dip in violet");
    }
    if (isJoined) axes.frame(`ObsIDs end to end: ${(own.at(-1).to - own[0].from).toFixed(0)} ks`, "counts per ks", own.map(({ from, to, label }) => [(from + to) / 2, label]));
    else axes.frame("ks from the start", "counts per ks");
    axes.steps(bins);
    return figure("light", "Light curve", [...shaded, ...(isJoined ? ["not corrected for area"] : [])].join("; "), axes.svg);
  }

  function folded(marker, width) {
    const bins = foldedOf(marker);
    if (!bins.length || !marker.changes.some(({ kind }) => kind === "period")) return null;
    const axes = new Axes(width, [0, 2], rangeOf(bins), "Folded light curve");
    axes.frame("phase", "counts per ks");
    axes.steps([...bins, ...bins.map((bin) => ({ ...bin, left: bin.left + 1, right: bin.right + 1 }))]);
    return figure("folded", "Folded", `at ${brief(marker.row.PERIOD, 6)} s, shown twice`, axes.svg);
  }

  function spectrum(marker, width) {
    const bins = spectrumOf(marker).map((bin) => ({ ...bin, left: Math.log(bin.left), right: Math.log(bin.right) }));
    if (!bins.length) return null;
    const range = [bins[0].left, bins.at(-1).right], axes = new Axes(width, range, rangeOf(bins), "Spectrum");
    const ticks = [0.2, 0.3, 0.5, 1, 2, 3, 5, 7, 10].map((energy) => [Math.log(energy), String(energy)]);
    axes.frame("keV", "counts per keV", ticks.filter(([tick]) => tick > range[0] - 0.01 && tick < range[1] + 0.01));
    axes.steps(bins);
    return figure("spectrum", "Spectrum", "as detected, less the background", axes.svg);
  }

  // Returns where each visit goes, with the axis: by date, unless some visits would then hide others.
  function visitAxis() {
    const days = [...epochs.days], sorted = days.toSorted((a, b) => a - b), length = sorted.at(-1) - sorted[0];
    if (length > 730 && sorted.every((day, n) => !n || day - sorted[n - 1] > length / 40)) {
      const places = days.map((day) => 2000 + (day - 51544.5) / 365.25), margin = length / 365.25 / 15;
      const range = [Math.min(...places) - margin, Math.max(...places) + margin];
      return { places, range, label: "year", ticks: roundTicks(range, 6).filter(([year]) => Number.isInteger(year)) };
    }
    const order = days.map((_, n) => n).sort((a, b) => days[a] - days[b] || a - b);
    const name = (n) => (length > 1 ? epochs.dates[n] : data.visits[n].label);
    return { places: days.map((_, n) => order.indexOf(n)), range: [-0.5, days.length - 0.5], label: "visits in order of time", ticks: order.map((n, place) => [place, name(n)]) };
  }

  function longTerm(marker, width) {
    const points = epochsOf(marker), { places, range, label, ticks } = visitAxis();
    // A shallow visit's limit must not flatten the detections: it is then drawn at the top.
    const seen = points.filter(({ bound }) => bound < 1), tops = (some) => Math.max(0, ...some.map(({ value, high }) => Math.max(value, high || 0)));
    const top = 1.12 * Math.min(tops(points), 3 * tops(seen) || Infinity) || 1;
    const power = epochs.isFlux ? Math.floor(Math.log10(top)) : 0, unit = 10 ** power;
    const axes = new Axes(width, range, [(-0.1 * top) / unit, top / unit], "Long-term light curve");
    const raised = [...String(power)].map((sign) => "⁰¹²³⁴⁵⁶⁷⁸⁹"[sign] ?? "⁻").join("");
    axes.frame(label, epochs.isFlux ? `10${raised} erg/s/cm²` : "counts per ks", ticks);
    const r = places.length > 30 ? 1.6 : 3;
    for (const { visit, value, low, high, bound } of points) {
      const x = axes.x(places[visit]), y = axes.y(value / unit);
      const title = `${data.visits[visit].label}, ${epochs.dates[visit]}: ${["≳ ", "", "< "][bound + 1]}${brief(value, 2)}`;
      const tip = (sign) => `m${-r} ${-sign * r}l${r} ${sign * r}l${r} ${-sign * r}`;
      if (bound > 0) axes.path("limit", `M${x - r - 1} ${y}h${2 * r + 2}M${x} ${y}v${3 * r}${tip(1)}`, title);
      else {
        if (bound < 0) axes.path("limit low", `M${x} ${y}v${-4 * r}${tip(-1)}`);
        axes.path("epoch", `M${x} ${axes.y((low || value) / unit)}V${axes.y((high || value) / unit)}M${x - r} ${y}a${r} ${r} 0 1 0 ${2 * r} 0a${r} ${r} 0 1 0 ${-2 * r} 0`, title);
      }
    }
    return axes.svg;
  }

  // The plot that shows a source's most significant change comes first.
  function figures(marker, width) {
    const all = {
      dip: lightCurve(marker, width),
      period: folded(marker, width),
      "between visits": epochs && marker.row.EPOCHS && figure("long-term", "Between visits", "arrows are limits", longTerm(marker, width)),
    };
    const first = marker.changes.filter(({ sure }) => sure).map(({ kind }) => kind);
    return [...[...new Set([...first, ...Object.keys(all)])].map((kind) => all[kind]), spectrum(marker, width)];
  }

  return { figures, longTerm };
}
