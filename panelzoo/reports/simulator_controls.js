// The simulator's sliders and results. Users' labels only ever become text nodes and attribute values.
(function () {
  "use strict";
  const data = JSON.parse(document.getElementById("simulator-data").textContent);
  const root = document.getElementById("simulator"), model = shareModel(data);
  const scenario = structuredClone(data.anchors[0]);

  function add(parent, tag, properties = {}) {
    return parent.appendChild(Object.assign(document.createElement(tag), properties));
  }
  function limits(values) {
    const sorted = Float64Array.from(values).sort();
    return [0.025, 0.975].map((mass) => {
      const at = mass * (sorted.length - 1), k = Math.floor(at);
      return sorted[k] + (at - k) * (sorted[Math.ceil(at)] - sorted[k]);
    });
  }
  const points = (share) => (100 * Math.min(Math.max(share, 0), 1)).toFixed(1);
  const signed = (share) => (Math.abs(share) < 0.0005 ? "" : share > 0 ? "+" : "\u2212") + points(Math.abs(share));

  const form = add(root, "form", { autocomplete: "off" }), inputs = [];
  function addControl(parent, control, c, j) {
    const label = add(parent, "label", { textContent: control.column + " " });
    let input, shown = null;
    if (control.how === "scale") {
      label.className = "slider";
      const most = (control.settings.length - 1) / 2;
      input = add(label, "input", { type: "range", min: -most, max: most, defaultValue: 0 });
      shown = add(label, "span");
    } else {
      input = add(label, "select");
      control.labels.forEach((text, k) => add(input, "option", { textContent: text, value: k }));
    }
    input.setAttribute("aria-label", `${control.column} of ${data.brands[j]}`);
    inputs.push(() => {
      scenario.settings[c][j] = Number(input.value) + data.anchors[0].settings[c][j];
      if (shown) shown.textContent = control.labels[scenario.settings[c][j]];
    });
  }
  const results = data.brands.map((brand, j) => {
    const row = add(form, "div", { className: "brand" }), left = add(row, "div");
    add(left, "div", { className: "name", textContent: brand });
    const controls = add(left, "div", { className: "controls" });
    data.controls.forEach((control, c) => control.brands.includes(j) && addControl(controls, control, c, j));
    if (j !== data.outside) {
      const label = add(controls, "label"), box = add(label, "input", { type: "checkbox", defaultChecked: true });
      label.append(" on the shelf");
      box.setAttribute("aria-label", `${brand} on the shelf`);
      inputs.push(() => { scenario.dropped[j] = !box.checked; });
    }
    const result = add(row, "div", { className: "result" }), share = add(result, "div", { className: "share" });
    const track = add(result, "div", { className: "track" });
    const [bar, band, before] = ["bar", "band", "before"].map((className) => add(track, "div", { className }));
    before.style.left = points(model.mean(model.before[j])) + "%";
    return { share, bar, band, change: add(result, "div", { className: "change" }) };
  });
  const problem = add(form, "p", { className: "bad", textContent: "This leaves some occasions with no brand to choose." });
  add(add(form, "p"), "button", { type: "reset", textContent: "Back to the data" });
  const call = add(form, "pre");

  function asPython() {
    const parts = [];
    for (const how of ["set", "scale"]) {
      const columns = data.controls.flatMap((control, c) => {
        const changed = control.brands.filter((j) => scenario.settings[c][j] !== data.anchors[0].settings[c][j]);
        const values = changed.map((j) => `${JSON.stringify(data.brands[j])}: ${JSON.stringify(control.settings[scenario.settings[c][j]])}`);
        return control.how === how && values.length ? [`${JSON.stringify(control.column)}: {${values.join(", ")}}`] : [];
      });
      if (columns.length) parts.push(`${how}={${columns.join(", ")}}`);
    }
    const dropped = data.brands.filter((_, j) => scenario.dropped[j]);
    if (dropped.length) parts.push(`without=${JSON.stringify(dropped)}`);
    return `run.what_if(${parts.join(", ")})`;
  }

  function update() {
    inputs.forEach((read) => read());
    const shares = model.shares(scenario);
    problem.hidden = shares !== null;
    call.textContent = asPython();
    results.forEach((result, j) => {
      const draws = shares ? shares[j] : [0], share = model.mean(draws), [low, high] = limits(draws);
      const change = draws.map((value, d) => value - model.before[j][d]), [least, most] = limits(change);
      result.share.textContent = shares ? `${points(share)}% (${points(low)} to ${points(high)})` : "no share";
      result.change.textContent = shares ? `${signed(model.mean(change))} points (${signed(least)} to ${signed(most)})` : "";
      result.bar.style.width = points(share) + "%";
      Object.assign(result.band.style, { left: points(low) + "%", width: points(high - low) + "%" });
    });
  }
  form.addEventListener("input", update);
  form.addEventListener("reset", () => setTimeout(update));
  update();
})();
