// Each section holds a list of [name, figure] from plots.py. Where there are several, a menu picks one.
const LAYOUT = {
  margin: { l: 110, r: 40, t: 30, b: 50 },
  modebar: { orientation: "v" }, // in the right margin, clear of the legend
  legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
  hovermode: "closest",
};
const OPTIONS = { responsive: true, displaylogo: false, showSendToCloud: false };

// The same size of marker or line looks quite different in 3D.
function solid(trace) {
  const copy = { ...trace, type: "scatter3d" };
  if (trace.marker) copy.marker = { ...trace.marker, size: trace.marker.size / (trace.marker.symbol === "x" ? 4 : 2) };
  if (trace.line) copy.line = { ...trace.line, width: 2 * trace.line.width };
  return copy;
}

for (const section of document.querySelectorAll("section")) {
  const choices = JSON.parse(section.querySelector("script").textContent);
  const menu = document.createElement("select");
  const area = document.createElement("div");
  const draw = () => {
    const { data = choices[0][1].data, layout } = structuredClone(choices[menu.selectedIndex][1]);
    area.style.height = `${layout.height}px`;
    Plotly.newPlot(area, layout.scene ? data.map(solid) : data, { ...structuredClone(LAYOUT), ...layout }, OPTIONS);
  };
  menu.append(...choices.map(([name]) => new Option(name)));
  menu.hidden = !choices[0][0];
  menu.ariaLabel = section.querySelector("h2").textContent;
  menu.onchange = draw;
  section.append(menu, area);
  draw();
}
