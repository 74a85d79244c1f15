// The review page's state and controls. Text from files reaches the page only as textContent.
const element = (id) => document.getElementById(id);
const data = JSON.parse(element("data").textContent), events = data.events, slider = element("threshold");
const storageKey = `wesn-review-${data.key}`;
let threshold = data.threshold, current = 0, spacingUv = data.spacingUv, verdicts = {}, unsaved = false;
try {
  verdicts = JSON.parse(localStorage.getItem(storageKey)) ?? {};
} catch {} // a browser may refuse storage; leaving the page then asks first

const verdictOf = (event) => verdicts[event.onset] ?? "unreviewed";
const countAbove = () => events.filter((event) => event.strength >= threshold).length;
const rounded = (value) => String(+value.toPrecision(3));

const tableRows = events.map((event, rank) => {
  const row = element("events").insertRow();
  for (const text of [rank + 1, clock(event.onset), rounded(event.strength), ""]) {
    row.insertCell().textContent = text;
  }
  row.onclick = () => go(rank);
  return row;
});

function showVerdict(target, verdict) {
  if (target.className !== verdict) Object.assign(target, { textContent: verdict, className: verdict });
}

function show() {
  const count = countAbove(), given = events.map(verdictOf);
  current = Math.max(Math.min(current, count - 1), 0);
  const event = count ? events[current] : undefined, number = (v) => given.filter((x) => x === v).length;
  tableRows.forEach((row, rank) => {
    row.hidden = rank >= count;
    row.ariaCurrent = rank === current ? "true" : null;
    showVerdict(row.lastChild, given[rank]);
  });
  element("level").textContent = rounded(threshold);
  element("count").textContent = `${count} event${count === 1 ? "" : "s"}`;
  element("progress").textContent = `${number("accepted")} accepted, ${number("rejected")} rejected`;
  element("current").textContent = event
    ? `Event ${current + 1} of ${count}: ${data.label} at ${clock(event.onset)}, ${event.duration.toFixed(1)} s`
    : "No event reaches this threshold.";
  showVerdict(element("verdict"), event ? verdictOf(event) : "");
  const notes = event ? annotationsNear(data, event).map(([at, , text]) => `${text} (${clock(at)})`) : [];
  element("annotations").textContent = event && !event.drawn
    ? "This event's EEG is not on the page."
    : notes.length ? `The file's annotations, marked in purple: ${notes.join(", ")}` : "";
  drawOverview(element("overview"), events, threshold, count ? current : -1);
  drawTraces(element("traces"), data, event, threshold, spacingUv);
}

function go(rank) {
  current = rank;
  show();
  const row = tableRows[current], list = element("events").closest(".scroll");
  if (row) list.scrollTop = row.offsetTop - list.clientHeight / 2;
}

function judge(verdict) {
  if (!countAbove()) return;
  verdicts[events[current].onset] = verdict;
  try {
    localStorage.setItem(storageKey, JSON.stringify(verdicts));
  } catch {
    unsaved = true;
  }
  go(verdict ? current + 1 : current);
}

// A rejected event is background, so the table can serve as labels once every row has a verdict.
function download() {
  const label = data.label.replace(/\s+/g, " ");
  const rows = events
    .filter((event) => event.strength >= threshold || verdicts[event.onset])
    .sort((a, b) => a.onset - b.onset)
    .map((event) => {
      const verdict = verdictOf(event), times = [event.onset, event.duration].map((s) => s.toFixed(3));
      return [...times, verdict === "rejected" ? "bckg" : label, +event.strength.toPrecision(6), verdict];
    });
  const lines = [["onset", "duration", "eventType", "strength", "verdict"], ...rows].map((row) => row.join("\t"));
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob([lines.join("\n") + "\n"], { type: "text/tab-separated-values" }));
  link.download = `${data.name.replace(/\.\w+$/, "")}_review.tsv`;
  link.click();
  unsaved = false;
}

function zoom(factor) {
  spacingUv /= factor;
  show();
}

const actions = {
  previous: [() => go(current - 1), "ArrowLeft", "ArrowUp", "k"],
  next: [() => go(current + 1), "ArrowRight", "ArrowDown", "j"],
  accept: [() => judge("accepted"), "a"],
  reject: [() => judge("rejected"), "r"],
  clear: [() => judge(undefined), "u"],
  larger: [() => zoom(2), "+", "="],
  smaller: [() => zoom(0.5), "-"],
  download: [download, "d"],
};
for (const [id, [action]] of Object.entries(actions)) element(id).onclick = action;
addEventListener("keydown", (press) => {
  const key = press.key.length === 1 ? press.key.toLowerCase() : press.key;
  const action = Object.values(actions).find((entry) => entry.includes(key))?.[0];
  const movesSlider = press.target === slider && key.startsWith("Arrow");
  if (!action || movesSlider || press.ctrlKey || press.metaKey || press.altKey) return;
  press.preventDefault();
  if (!press.repeat || key.startsWith("Arrow")) action(); // a held key must not judge events unseen
});

// The ends are rounded outwards, because a slider does not keep all digits of its value.
slider.min = rounded(0.99 * Math.min(threshold, events.at(-1)?.strength ?? threshold));
slider.max = rounded(1.02 * Math.max(threshold, events[0]?.strength ?? threshold));
slider.value = threshold;
slider.oninput = () => {
  threshold = +slider.value;
  show();
};
slider.onpointerup = () => slider.blur(); // hands the arrow keys back to the events
element("overview").onclick = (click) => {
  const rank = Math.floor(click.offsetX / barStep(click.target, events));
  if (!events[rank]) return;
  slider.value = threshold = Math.min(threshold, events[rank].strength);
  go(rank);
};
element("initial").textContent = `(started at ${rounded(data.threshold)})`;
addEventListener("resize", show);
addEventListener("beforeunload", (leaving) => unsaved && leaving.preventDefault());
show();
