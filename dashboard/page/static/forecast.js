// One cycle's speeds for the whole network, with what was measured around it and what is usual.

import { fetchCached } from "./data.js";
import { PAST_STEPS, STEPS } from "./format.js";
import { lengthOf } from "./network.js";
import { loadQueues } from "./queues.js";

const WINDOW_STEPS = PAST_STEPS + STEPS;
const DECODERS = {
  measured: ({ speeds }) => atob(speeds),
  usual: ({ speeds }) => atob(speeds),
  comparisons: ({ usual, congestion }) => ({ usual: atob(usual), congestion: atob(congestion) }),
};

/** Ask for what `loadForecast` will need, so that the server works on it while the network is still on its way. */
export function prefetchForecast(networkVersion, issuedAt) {
  const replies = [fetchCached("page/speeds", { issued_at: issuedAt, network: networkVersion }), fetchCached("page/queues", { issued_at: issuedAt })];
  Promise.allSettled(replies);
}

/**
 * Load a cycle's speeds and queues, which are all that the first view needs. The other layers come with `fetchLayers`.
 * Until they do, those of a `previous` load of the same cycle stand in.
 */
export async function loadForecast(network, issuedAt, previous) {
  const query = { issued_at: issuedAt, network: network.version };
  const [reply, traffic] = await Promise.all([fetchCached("page/speeds", query), loadQueues(network, issuedAt)]);
  reply.forecast ??= new Forecast(network, query, reply, previous?.issuedAt === reply.issued_at ? previous.layers : {});
  return Object.assign(reply.forecast, traffic);
}

/** Steps count from the issue time, so the measured hours have negative steps. A value that is not known is null. */
class Forecast {
  #network;
  #query;
  #speeds;
  #freeFlow;
  #modelled;
  #requests = {};
  #slowKm = {};

  constructor(network, query, reply, layers) {
    [this.#network, this.#query, this.#modelled] = [network, query, reply.modelled];
    [this.#speeds, this.#freeFlow] = [atob(reply.speeds), atob(reply.free_flow)];
    Object.assign(this, { issuedAt: reply.issued_at, hasUsual: reply.has_usual, hasChances: reply.has_congestion, layers: { ...layers } });
  }

  /** Fetch some of the layers "measured", "comparisons" and "usual". A failure only sets `problem`. */
  fetchLayers(names) {
    const fetchLayer = async (name) => {
      const reply = await fetchCached(`page/${name}`, this.#query).catch((error) => ({ problem: error.message }));
      if (reply.problem) this.problem = reply.problem;
      else this.layers[name] = DECODERS[name](reply);
      this.#slowKm = {};
    };
    const wanted = names.filter((name) => name !== "comparisons" || this.hasUsual || this.hasChances);
    return Promise.all(wanted.map((name) => (this.#requests[name] ??= fetchLayer(name))));
  }

  /** Return the names of the layers without which a step cannot be coloured. */
  layersFor(colouringName, step) {
    const stored = colouringName === "chance" || (colouringName === "usual" && step >= 0 && this.hasUsual);
    return [step < 0 && "measured", stored ? "comparisons" : colouringName === "usual" && "usual"].filter(Boolean);
  }

  /** Return the speed of a `part`: 0 for the forecast, 1 for p10, 2 for p90, or "measured". The past is always measured. */
  kmh(part, { index }, step) {
    if (step < 0 || part === "measured") return this.layers.measured?.charCodeAt(index * WINDOW_STEPS + PAST_STEPS + step) || null;
    return this.#speeds.charCodeAt((part * this.#network.detectors.length + index) * STEPS + step) || null;
  }

  /** Return all that a colouring may need. What was measured either was congested or was not. */
  reading(part, detector, step) {
    const { index } = detector;
    const { comparisons, usual } = this.layers;
    const kmh = this.kmh(part, detector, step);
    const stored = (name) => (step >= 0 && comparisons?.[name].charCodeAt(index * STEPS + step)) || null;
    const isMeasured = step < 0 || part === "measured";
    return {
      kmh,
      free: this.#freeFlow.charCodeAt(index) || null,
      usual: stored("usual") ?? (usual?.charCodeAt(index * WINDOW_STEPS + PAST_STEPS + step) || null),
      chance: isMeasured ? kmh && 100 * (kmh < this.#network.congested_kmh) : stored("congestion") && stored("congestion") - 1,
    };
  }

  isModelled({ index }, step) {
    const [first, stop] = this.#modelled[index] ?? [];
    return first <= step && step < stop;
  }

  /** Return the length of congested road at each step from -PAST_STEPS on. */
  slowKm(part) {
    return (this.#slowKm[part] ??= Array.from({ length: WINDOW_STEPS }, (_, i) => {
      let total = null;
      for (const piece of this.#network.pieces) {
        const kmh = this.kmh(part, piece.detector, i - PAST_STEPS);
        if (kmh) total += kmh < this.#network.congested_kmh ? lengthOf(piece) : 0;
      }
      return total;
    }));
  }
}
