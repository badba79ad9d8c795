"use strict";
// The rows of the tables as markers, the panel that describes the chosen one, and the gallery of long-term curves.

// Text only ever enters the page as text nodes.
function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children.filter(Boolean));
  return made;
}

function markersOf(data, columns, isTransient) {
  const cell = ({ values, width }, index) => (width ? [...values.subarray(index * width, (index + 1) * width)] : values[index]);
  // A row holds only its number, and finds its values in the columns.
  const getters = columns.map((column) => [column.name, { get() { return cell(column, this.index); } }]);
  const anyRow = Object.defineProperties({}, Object.fromEntries(getters));
  return Array.from({ length: columns[0]?.values.length ?? 0 }, (_, index) => {
    const row = Object.assign(Object.create(anyRow), { index });
    const [major, minor] = isTransient ? [row.APERTURE, row.APERTURE] : row.R;
    const label = isTransient ? `T${row.TRANSIENT}` : `${row.COMPONENT}`;
    const changes = (!isTransient && data.changes[label]) || [];
    const isNotable = isTransient ? row.CLEAN : changes.some((change) => change.sure);
    return { row, columns, isTransient, isNotable, changes, major, minor, label, anchor: isTransient ? `#field-${label}` : `#source-${label}` };
  });
}

function showDetails(data, marker, markers, curves) {
  const { row, isTransient } = marker, panel = document.getElementById("details");
  const flags = JSON.parse(document.getElementById("flag-bits").textContent).filter(([bit]) => row.FLAGS & bit);
  const events = markers.filter((other) => other.isTransient && (isTransient ? other === marker : other.row.IMAGE_SOURCE === row.COMPONENT));
  const source = isTransient ? markers.find((other) => !other.isTransient && other.row.COMPONENT === row.IMAGE_SOURCE) : marker;
  const cards = events.filter((event) => document.getElementById(`transient-${event.row.TRANSIENT}`));
  const pair = (name, value, title = "") => value && element("div", { title }, element("dt", {}, name), element("dd", {}, value));
  const text = (value, digits) =>
    Array.isArray(value) ? value.map((one) => text(one, digits)).join(", ") : !digits ? String(value) : Number.isNaN(value) ? "–" : brief(value, digits);
  const flux = !isTransient && data.fluxes[row.index];
  panel.replaceChildren(element("div", {},
    element("h3", {}, `${isTransient ? "Transient" : "Source"} ${marker.label}`),
    element("p", {}, `${sexagesimal(row.RA, row.DEC)} ± ${row.POS_ERR.toFixed(2)}″ `,
      ...flags.flatMap(([, name, title, notClean]) => [element("span", { className: notClean ? "flag bad" : "flag", title }, name), " "])),
    element("dl", { className: "brief" },
      pair("Counts", `${row.NET_COUNTS.toFixed(row.NET_COUNTS < 100 ? 1 : 0)}, at ${row.SIGMA.toFixed(1)}σ`),
      pair(flux && flux.startsWith("≳") ? "Flux, too low" : "Flux", flux && `${flux} erg/s/cm²`),
      pair("Counterpart", row.MATCH_NAME && `${row.MATCH_NAME}, ${row.MATCH_SEP.toFixed(1)}″ away, ${(100 * row.MATCH_PROB).toFixed(0)}% likely`)),
    ...marker.changes.map(({ text, odds, sure }) =>
      element("p", { className: sure ? "change" : "note" }, `${text}. `, element("small", {}, `False alarms: ${odds}${sure ? "" : "; not to be trusted"}`))),
    cards.length && element("p", {}, "See the card of ", ...cards.flatMap((event, n) => [n && ", ", element("a", { href: `#transient-${event.row.TRANSIENT}` }, event.label)])),
    isTransient && source && element("h4", {}, element("a", { href: source.anchor }, `Source ${source.label}`), ", at this place"),
    ...(source ? curves.figures(source, panel.clientWidth - 28) : []),
    element("details", {}, element("summary", {}, "All columns"),
      element("dl", {}, ...marker.columns.map(({ name, unit, about, digits }) => pair(name, `${text(row[name], digits)} ${unit}`, about)))),
  ));
  panel.scrollTop = 0;
}

function fillGallery(markers, curves) {
  const gallery = document.querySelector("#long-term .gallery"), more = document.querySelector("#long-term button");
  const doubt = ({ row }) => (Number.isNaN(row.EPOCH_FALSE_ALARMS) ? Number.MAX_VALUE : row.EPOCH_FALSE_ALARMS);
  const waiting = markers.filter(({ row, isTransient }) => !isTransient && row.CLEAN && row.EPOCHS).sort((a, b) => doubt(a) - doubt(b));
  function add(count) {
    for (const marker of waiting.splice(0, count)) {
      const change = marker.changes.find(({ kind }) => kind === "between visits");
      const remark = change?.sure ? change.text : doubt(marker) === Number.MAX_VALUE ? "not tested" : "no significant change";
      const caption = element("figcaption", {}, element("a", { href: marker.anchor }, element("b", {}, `Source ${marker.label}`)), ` ${remark}`);
      gallery.append(element("figure", { className: change?.sure ? "changing" : "" }, caption, curves.longTerm(marker, 360)));
    }
    more.textContent = `Show more of the other ${waiting.length.toLocaleString("en")}`;
    more.hidden = !waiting.length;
  }
  more.addEventListener("click", () => add(24));
  const changing = waiting.filter(({ changes }) => changes.some(({ kind, sure }) => sure && kind === "between visits")).length;
  add(changing > 6 ? 12 : 6);
}
