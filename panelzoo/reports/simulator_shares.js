// The shares under a scenario, draw by draw. The twin of `families/choice/simulator.py`, which explains the method.
// A scenario is { settings: [control][brand], dropped: [brand] }, with positions among each control's settings.
function shareModel(data) {
  "use strict";
  const floats = (text) => new Float32Array(Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer);
  const weights = floats(data.weights), utilities = floats(data.utilities), chances = floats(data.chances);
  const J = data.brands.length, M = weights.length, S = data.states, D = data.draws, A = data.anchors.length;
  const swings = floats(data.swings);
  const available = Uint8Array.from(atob(data.available), (c) => c.charCodeAt(0));
  const groups = data.groups.map((own) => ({ ...own, loadings: floats(own.loadings), scores: floats(own.scores) }));

  // The normal distribution function, and the density over it, on a grid from -EDGE to EDGE.
  const EDGE = 8, PER_UNIT = 200, LAST = 2 * EDGE * PER_UNIT;
  const density = (x) => Math.exp(-x * x / 2) / Math.sqrt(2 * Math.PI);
  const cdf = new Float64Array(LAST + 2), ratio = new Float64Array(LAST + 2);
  cdf[0] = density(EDGE) / EDGE;
  for (let k = 1; k < cdf.length; k++) {
    const x = k / PER_UNIT - EDGE, h = 1 / PER_UNIT;
    cdf[k] = cdf[k - 1] + h * (density(x - h) + 4 * density(x - h / 2) + density(x)) / 6;
    ratio[k] = density(x) / cdf[k];
  }

  // Each writes numbers in proportion to the probabilities, from each brand's gap behind the best.
  const slopes = new Float64Array(J);
  const kernels = {
    logit(gaps, out) {
      for (let j = 0; j < J; j++) out[j] = Math.exp(-gaps[j]);
    },
    probit(gaps, out) {
      out.fill(0);
      for (let z = -4.5; z < 5.1; z += 0.5) {
        let product = 1;
        for (let j = 0; j < J; j++) {
          const at = Math.min((z + gaps[j] + EDGE) * PER_UNIT, LAST), k = Math.floor(at), t = at - k;
          product *= cdf[k] + t * (cdf[k + 1] - cdf[k]);
          slopes[j] = at < LAST ? ratio[k] + t * (ratio[k + 1] - ratio[k]) : 0;
        }
        for (let j = 0; j < J; j++) out[j] += product * slopes[j];
      }
    },
  };

  function utilitiesUnder(scenario) {
    const values = Float64Array.from(utilities), size = S * M * J;
    for (const group of groups) {
      for (let j = 0; j < J; j++) {
        const row = group.controls.reduce((at, c) => at * data.controls[c].settings.length + scenario.settings[c][j], 0);
        for (let r = 0; r < group.rank; r++) {
          const loading = group.loadings[row * group.rank + r];
          for (let k = j; k < size; k += J) values[k] += loading * group.scores[r * size + k];
        }
      }
    }
    return values;
  }

  // [brand][cell], or null if an occasion is left with nothing to choose.
  function probabilities(scenario) {
    const values = utilitiesUnder(scenario), gaps = new Float64Array(J), own = new Float64Array(J);
    const result = data.brands.map(() => new Float64Array(M));
    for (let cell = 0; cell < S * M; cell++) {
      const m = cell % M;
      let best = -Infinity, sum = 0;
      for (let j = 0; j < J; j++) {
        gaps[j] = available[m * J + j] && !scenario.dropped[j] ? values[cell * J + j] : -Infinity;
        best = Math.max(best, gaps[j]);
      }
      if (best === -Infinity) return null;
      for (let j = 0; j < J; j++) gaps[j] = best - gaps[j];
      kernels[data.kernel](gaps, own);
      for (let j = 0; j < J; j++) sum += own[j];
      for (let j = 0; j < J; j++) result[j][m] += chances[cell] * own[j] / sum;
    }
    return result;
  }

  const mean = (values) => values.reduce((sum, value) => sum + value, 0) / values.length;
  function dot(one, other) {
    let sum = 0;
    for (let k = 0; k < one.length; k++) sum += one[k] * other[k];
    return sum;
  }

  // Gaussian elimination. The matrix is positive definite, so it needs no pivots.
  function solve(matrix, vector) {
    const rows = matrix.map((row, a) => [...row, vector[a]]);
    for (let a = 0; a < A; a++) {
      for (let b = 0; b < A; b++) {
        const factor = b === a ? 0 : rows[b][a] / rows[a][a];
        for (let c = a; c <= A; c++) rows[b][c] -= factor * rows[a][c];
      }
    }
    return rows.map((row, a) => row[A] / row[a]);
  }

  const anchors = data.anchors.map(probabilities);
  const regressions = data.brands.map((_, j) => {
    const centred = anchors.map((own) => {
      const centre = mean(own[j]);
      return own[j].map((value) => value - centre);
    });
    const matrix = centred.map((one, a) => centred.map((other, b) => dot(one, other) / M + (a === b) * data.ridge));
    return { centred, matrix };
  });
  const swing = (a, d, j) => swings[(a * D + d) * J + j];

  // [brand][draw]
  const before = data.before.map((share, j) => Float64Array.from({ length: D }, (_, d) => share + swing(0, d, j)));
  function shares(scenario) {
    const cells = probabilities(scenario);
    return cells && regressions.map(({ centred, matrix }, j) => {
      if (scenario.dropped[j]) return new Float64Array(D);
      const change = cells[j].map((value, m) => value - anchors[0][j][m]), expected = dot(weights, change);
      const mix = solve(matrix, centred.map((own) => dot(own, change) / M));
      return before[j].map((share, d) => mix.reduce((sum, part, a) => sum + part * swing(a, d, j), share + expected));
    });
  }
  return { before, shares, mean };
}
