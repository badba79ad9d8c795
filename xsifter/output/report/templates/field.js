"use strict";
// The viewer of the field: moving, zooming, markers and the details of the chosen one.
(async () => {
  const byId = (id) => document.getElementById(id);
  const data = JSON.parse(byId("data").textContent), flagBits = JSON.parse(byId("flag-bits").textContent);
  const canvas = document.querySelector(".sky canvas"), context = canvas.getContext("2d");
  const photons = await unpackPhotons(data);

  const markersOf = (columns, isTransient) =>
    (columns[0]?.values ?? []).map((_, index) => {
      const row = Object.fromEntries(columns.map((column) => [column.name, column.values[index]]));
      const [major, minor] = isTransient ? [row.APERTURE, row.APERTURE] : row.R;
      const label = isTransient ? `T${row.TRANSIENT}` : `${row.COMPONENT}`;
      return { row, columns, isTransient, major, minor, label, anchor: isTransient ? `#field-${label}` : `#source-${label}` };
    });
  const markers = [...markersOf(data.sources, false), ...markersOf(data.transients, true)];
  const isShown = ({ row, isTransient }) =>
    byId(isTransient ? "show-transients" : "show-sources").checked && (row.CLEAN || byId("show-flagged").checked);

  const view = { x: 0, y: 0, scale: 1 }; // The sky pixel at the centre, and screen pixels per sky pixel.
  let chosen = null, pending = false, fitted = true;
  const toScreen = (x, y) => [canvas.clientWidth / 2 + (x - view.x) * view.scale, canvas.clientHeight / 2 - (y - view.y) * view.scale];
  const toSky = (x, y) => [view.x + (x - canvas.clientWidth / 2) / view.scale, view.y - (y - canvas.clientHeight / 2) / view.scale];
  const [left, bottom, right, top] = data.bounds;
  const wholeScale = () => 0.97 * Math.min(canvas.clientWidth / (right - left), canvas.clientHeight / (top - bottom));

  function move(changes) {
    Object.assign(view, changes);
    fitted = false;
    redraw();
  }

  function fit() {
    move({ x: (left + right) / 2, y: (bottom + top) / 2, scale: wholeScale() });
    fitted = true;
  }

  function zoom(factor, at = [canvas.clientWidth / 2, canvas.clientHeight / 2]) {
    const [x, y] = toSky(...at), scale = Math.min(Math.max(view.scale * factor, wholeScale() / 2), 20 / data.pixel);
    move({ x: x + ((view.x - x) * view.scale) / scale, y: y + ((view.y - y) * view.scale) / scale, scale });
  }

  function redraw() {
    if (!pending) requestAnimationFrame(draw);
    pending = true;
  }

  function draw() {
    pending = false;
    const width = canvas.clientWidth, height = canvas.clientHeight;
    if (!(width && height && view.scale)) return;
    canvas.width = width * devicePixelRatio;
    canvas.height = height * devicePixelRatio;
    context.scale(devicePixelRatio, devicePixelRatio);
    context.fillRect(0, 0, width, height);
    const look = { scale: view.scale, smoothing: Number(byId("smoothing").value), brightness: Number(byId("brightness").value) };
    const image = paintPhotons(data, photons, [...toSky(0, height), ...toSky(width, 0)], look);
    const [x0, y0] = toScreen(image.box[0], image.box[3]), [x1, y1] = toScreen(image.box[2], image.box[1]);
    context.imageSmoothingEnabled = look.smoothing > 0;
    context.drawImage(image.canvas, x0, y0, x1 - x0, y1 - y0);
    context.font = "11px system-ui, sans-serif";
    if (byId("show-chips").checked) drawChips();
    const seen = markers.filter((marker) => {
      const [x, y] = toScreen(marker.row.X, marker.row.Y), reach = marker.major * view.scale;
      return (isShown(marker) || marker === chosen) && x > -reach && x < width + reach && y > -reach && y < height + reach;
    });
    for (const marker of seen) drawMarker(marker, seen.length <= 80);
    drawScaleBar(height);
    canvas.dataset.view = JSON.stringify(view);
  }

  function drawChips() {
    context.strokeStyle = "#8fa3c840";
    for (const corners of Object.values(data.chips)) {
      context.beginPath();
      for (const corner of corners) context.lineTo(...toScreen(...corner));
      context.closePath();
      context.stroke();
    }
    context.fillStyle = "#9fb0d0";
    context.textAlign = "center";
    for (const [ccd, corners] of Object.entries(data.chips)) {
      // The corner farthest from the middle of the field is the least crowded.
      const distance = ([x, y]) => Math.hypot(x - (left + right) / 2, y - (bottom + top) / 2);
      const outer = corners.reduce((a, b) => (distance(b) > distance(a) ? b : a));
      const [x, y] = [0, 1].map((axis) => 0.84 * outer[axis] + 0.08 * (corners[0][axis] + corners[2][axis]));
      context.fillText(`CCD ${ccd}`, ...toScreen(x, y));
    }
  }

  function drawMarker(marker, labelled) {
    const { row, isTransient } = marker, [x, y] = toScreen(row.X, row.Y);
    const size = isTransient ? Math.max(1.5 * marker.major * view.scale, 9) : Math.max(marker.major * view.scale, 3.5);
    context.save();
    context.strokeStyle = context.fillStyle = marker === chosen ? "#fff" : !row.CLEAN ? "#fb9a3c" : isTransient ? "#f472b6" : "#4ade80";
    context.globalAlpha = marker === chosen || isTransient || labelled ? 1 : 0.7;
    context.lineWidth = marker === chosen ? 2 : isTransient && row.CLEAN ? 1.4 : 0.9;
    context.setLineDash(row.CLEAN ? [] : [3, 2]);
    context.beginPath();
    if (isTransient) for (const [dx, dy] of [[size, 0], [0, size], [-size, 0], [0, -size]]) context.lineTo(x + dx, y + dy);
    else context.ellipse(x, y, size, Math.max(marker.minor * view.scale, 3.5), (-row.ROTANG * Math.PI) / 180, 0, 2 * Math.PI);
    context.closePath();
    context.stroke();
    context.textAlign = "center";
    if (labelled || marker === chosen || (isTransient && row.CLEAN)) context.fillText(marker.label, x, isTransient ? y - size - 4 : y + size + 12);
    context.restore();
  }

  function drawScaleBar(height) {
    const perArcsec = view.scale / data.arcsec;
    const arcsec = [600, 300, 120, 60, 30, 10, 5, 2, 1].find((length) => length * perArcsec < 150) ?? 0.5;
    context.fillStyle = "#cbd5e6";
    context.textAlign = "left";
    context.fillRect(14, height - 14, arcsec * perArcsec, 2);
    context.fillText(arcsec < 60 ? `${arcsec}″` : `${arcsec / 60}′`, 14, height - 20);
  }

  // Text only ever enters the page as text nodes.
  function element(tag, properties, ...children) {
    const made = Object.assign(document.createElement(tag), properties);
    made.append(...children);
    return made;
  }

  function choose(marker) {
    chosen = marker;
    const { row } = marker;
    const flags = flagBits.filter(([bit]) => row.FLAGS & bit);
    const events = markers.filter((other) => other.isTransient && (marker.isTransient ? other === marker : other.row.IMAGE_SOURCE === row.COMPONENT));
    const text = (value) => (Array.isArray(value) ? value.map(text).join(", ") : value === null ? "–" : String(value));
    byId("details").replaceChildren(
      element("h3", {}, `${marker.isTransient ? "Transient" : "Source"} ${marker.label}`),
      element("p", {}, sexagesimal(row.RA, row.DEC)),
      element("p", {}, ...flags.flatMap(([, name, title, spoils]) => [element("span", { className: spoils ? "flag bad" : "flag", title }, name), " "])),
      ...events.map((event) => element("p", {}, element("a", { href: `#transient-${event.row.TRANSIENT}` }, `See the card of ${event.label}`))),
      element("dl", {}, ...marker.columns.map(({ name, unit, description }) =>
        element("div", { title: description }, element("dt", {}, name), element("dd", {}, `${text(row[name])} ${unit}`)))),
    );
    redraw();
  }

  function markerAt(x, y) {
    const distance = (marker) => {
      const [mx, my] = toScreen(marker.row.X, marker.row.Y);
      return Math.hypot(mx - x, my - y);
    };
    const near = markers.filter((marker) => isShown(marker) && distance(marker) < Math.max(10, marker.major * view.scale));
    // A flaring source is both; its details link to the transient.
    const rank = (marker) => distance(marker) + (marker.isTransient ? 4 : 0);
    return near.sort((a, b) => rank(a) - rank(b))[0];
  }

  function goTo(anchor) {
    const marker = markers.find((candidate) => candidate.anchor === anchor);
    if (!marker) return;
    move({ x: marker.row.X, y: marker.row.Y, scale: Math.min(5 / data.pixel, 40 / marker.major) });
    choose(marker);
    byId("field").scrollIntoView();
  }

  let drag = null;
  canvas.addEventListener("pointerdown", (event) => {
    drag = { x: event.offsetX, y: event.offsetY, from: { ...view }, moved: false };
    canvas.setPointerCapture(event.pointerId);
  });
  canvas.addEventListener("pointermove", ({ offsetX, offsetY }) => {
    if (drag && (drag.moved ||= Math.hypot(offsetX - drag.x, offsetY - drag.y) > 3)) {
      move({ x: drag.from.x - (offsetX - drag.x) / view.scale, y: drag.from.y + (offsetY - drag.y) / view.scale });
    }
    const [x, y] = toSky(offsetX, offsetY);
    byId("cursor").value = `${sexagesimal(...skyToWorld(data, x, y))}   x ${x.toFixed(1)}  y ${y.toFixed(1)}`;
    canvas.style.cursor = drag?.moved ? "grabbing" : markerAt(offsetX, offsetY) ? "pointer" : "";
  });
  canvas.addEventListener("pointerup", ({ offsetX, offsetY }) => {
    const marker = drag && !drag.moved && markerAt(offsetX, offsetY);
    if (marker) choose(marker);
    drag = null;
  });
  canvas.addEventListener("pointercancel", () => (drag = null));
  canvas.addEventListener("dblclick", (event) => zoom(2.5, [event.offsetX, event.offsetY]));
  canvas.addEventListener("wheel", (event) => {
    // With the whole field in view, scrolling down goes on down the page.
    if (event.deltaY > 0 && view.scale <= wholeScale()) return;
    event.preventDefault();
    const factor = Math.exp(-event.deltaY * (event.deltaMode ? 0.06 : 0.002));
    zoom(Math.max(factor, wholeScale() / view.scale), [event.offsetX, event.offsetY]);
  }, { passive: false });
  canvas.addEventListener("keydown", (event) => {
    const step = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] }[event.key];
    const factor = { "+": 1.5, "=": 1.5, "-": 1 / 1.5 }[event.key];
    if (event.ctrlKey || event.metaKey || !(step || factor)) return;
    event.preventDefault();
    if (step) move({ x: view.x + (60 * step[0]) / view.scale, y: view.y + (60 * step[1]) / view.scale });
    else zoom(factor);
  });
  byId("zoom-in").addEventListener("click", () => zoom(2));
  byId("zoom-out").addEventListener("click", () => zoom(0.5));
  byId("zoom-fit").addEventListener("click", fit);
  document.querySelector(".layers").addEventListener("input", redraw);
  addEventListener("hashchange", () => goTo(location.hash));
  // Following the link that was followed last changes no hash.
  addEventListener("click", ({ target }) => target.closest("a")?.hash === location.hash && goTo(location.hash));
  new ResizeObserver(() => (fitted ? fit() : redraw())).observe(canvas);
  fit();
  goTo(location.hash);
})();
