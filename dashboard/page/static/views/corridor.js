// Corridor: one carriageway in space and time.

import { fetchCached } from "../data.js";
import { card, dropdown, el, mutedText, problemText, setChildren, table } from "../dom.js";
import { STEPS, clock, convert, length, lengthUnit, milepost, minutes, percent, speedUnit, stepAt } from "../format.js";
import { NO_SPEED, legend, nameOf, severity, wayOptions } from "../network.js";
import { INK, chart, draw, escapeLabel, isNarrow, issueMark, timeAxis } from "../plot.js";
import { link, navigate, param, setParams } from "../state.js";

/** Return the detector that a view opens at: the one chosen in another view, or else that of the worst queue. */
export async function initialDetector(network) {
  if (network.byId.get(param("detector"))?.way) return network.byId.get(param("detector"));
  const { bottlenecks } = await fetchCached("api/v1/bottlenecks");
  const worst = bottlenecks.reduce((most, queue) => (severity(queue) > severity(most) ? queue : most), bottlenecks[0]);
  return network.byId.get(worst?.detector_id) ?? network.carriageways[0].detectors[0];
}

export function corridorView(network) {
  const choose = ({ road, direction }) => setParams({ road, direction, detector: null });
  const ways = dropdown("Carriageway", (index) => choose(network.carriageways[index]));
  const [title, problemBox, scale, queues] = [el("h1"), el("div"), el(".legend"), card()];
  const picture = chart("Speeds along the carriageway, by time. The table below lists its bottlenecks.", true);
  const about = el("p.soft.grow", {}, "Traffic moves up the picture. A dotted line is the head of a queue, and grey was not measured. Click a place to see why.");

  async function load() {
    if (param("road") === null) {
      const { road, direction } = (await initialDetector(network)).way;
      setParams({ road, direction });
    }
    const [road, direction] = [param("road"), param("direction")];
    const way = network.carriageways.find((each) => each.road === road && (direction ?? each.direction) === each.direction);
    if (!way) throw new Error(`There is no carriageway "${road} ${direction ?? ""}".`);
    return { way, ...(await fetchCached("page/corridor", { road, direction: way.direction, network: network.version })) };
  }

  function show(data) {
    const { way, bottlenecks } = data;
    title.textContent = way.label;
    ways.set(wayOptions(network), way.index);
    setChildren(problemBox, problemText(data.problem));
    setChildren(scale, legend(network));
    drawCorridor(picture, network, data);
    const rows = bottlenecks.map((queue) => {
      const detector = network.byId.get(queue.detector_id);
      const place = link(`${milepost(detector.km)} · ${nameOf(detector)}`, { view: "detector", detector: detector.id });
      return [place, clock(queue.starts_at), clock(queue.ends_at), length(queue.queue_km), minutes(queue.delay_min), percent(queue.probability)];
    });
    const listing = table("Bottlenecks", ["Head of the queue", "From", "Until", "Queue", "Delay", "Probability"], rows);
    setChildren(queues, el("h2", {}, "Bottlenecks"), rows.length ? listing : mutedText("None is expected here in the next six hours."));
  }

  return { nodes: [card(el(".row", {}, title, ways.node), problemBox, picture, el(".row", {}, about, scale)), queues], load, show };
}

function drawCorridor(picture, network, { way, issued_at: issuedAt, past_steps: past, speeds, bottlenecks }) {
  const { x, xaxis } = timeAxis(issuedAt, -past, STEPS);
  const { edges, rows } = bands(way, speeds);
  const top = network.scale.at(-1)[0];
  const heat = {
    type: "heatmap",
    x,
    y: edges.map(convert),
    z: rows.map((row) => row.speeds.map(convert)),
    text: rows.map(({ detector }) => x.map(() => (detector ? escapeLabel(`${milepost(detector.km)} · ${nameOf(detector)}`) : ""))),
    zmin: 0,
    zmax: convert(top),
    colorscale: network.scale.map(([kmh, colour]) => [kmh / top, colour]),
    showscale: false,
    hoverongaps: false,
    hovertemplate: `%{text}<br>%{x}: <b>%{z:.0f} ${speedUnit()}</b><extra></extra>`,
  };
  const { shapes, annotations } = issueMark(past);
  for (const queue of bottlenecks) {
    const y = convert(network.byId.get(queue.detector_id).piece?.km[1]);
    const [x0, x1] = [queue.starts_at, queue.ends_at].map((time) => past + stepAt(issuedAt, time) - 0.5);
    shapes.push({ type: "line", x0, x1, y0: y, y1: y, line: { color: INK, width: 2, dash: "dot" } });
  }
  const junctions = network.junctions.filter(({ road, km }) => road === way.road && (km - edges[0]) * (km - edges.at(-1)) <= 0);
  const extent = Math.abs(edges.at(-1) - edges[0]);
  const named = [];
  for (const junction of isNarrow() ? [] : junctions) {
    if (named.every(({ km }) => Math.abs(km - junction.km) > extent / 25)) named.push(junction);
  }
  for (const { km, meets } of named) {
    annotations.push({ text: `– ${escapeLabel(meets.slice(0, 12))}`, y: convert(km), xref: "paper", x: 1, xanchor: "left", xshift: -2, showarrow: false });
  }
  draw(picture, [heat], {
    xaxis: { ...xaxis, showgrid: false, ticks: "outside" },
    yaxis: { title: { text: `position, ${lengthUnit()}` }, range: [edges[0], edges.at(-1)].map(convert), showgrid: false, ticks: "outside" },
    margin: { l: 10, r: named.length ? 84 : 4, t: 22, b: 10 },
    plot_bgcolor: NO_SPEED,
    hovermode: "closest",
    showlegend: false,
    uirevision: null,
    shapes,
    annotations,
  });
  picture.removeAllListeners("plotly_click");
  picture.on("plotly_click", ({ points: [{ pointIndex: [row] }] }) => rows[row].detector && navigate({ view: "detector", detector: rows[row].detector.id }));
}

/** Return the heat map's rows and their strictly advancing edges, with an empty row for road that no detector covers. */
function bands(way, speeds) {
  const [edges, rows, sign] = [[way.pieces[0].km[0]], [], way.ascending ? 1 : -1];
  const reach = (km, row) => sign * (km - edges.at(-1)) > 0 && edges.push(km) && rows.push(row);
  way.pieces.forEach(({ km, detector }, i) => {
    if (sign * (km[0] - edges.at(-1)) > 0.2) reach(km[0], { speeds: speeds[i].map(() => null) });
    reach(km[1], { speeds: speeds[i], detector });
  });
  return { edges, rows };
}
