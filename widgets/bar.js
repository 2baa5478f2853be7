// The page's half of bar.py.
const TARGET = "aodlab.bar";
const SILENCE = 7000; // ms without a sign of life

// Returns a function that sends on a subshell, which a running cell does not hold up; or null.
async function sideChannel(kernel, known) {
  if (!kernel?.requestCreateSubshell) return null;
  await kernel.info;
  if (!kernel.supportsSubshells) return null;
  const subshell = known || (await kernel.requestCreateSubshell({}).done).content.subshell_id;
  const comm = `aodlab-${Math.random().toString(36).slice(2)}`;
  let count = 0;
  const send = (type, content) => {
    const header = {
      msg_id: `${comm}-${count++}`,
      msg_type: type,
      session: kernel.clientId,
      username: kernel.username,
      date: new Date().toISOString(),
      version: "5.3",
      subshell_id: subshell,
    };
    const message = { header, parent_header: {}, metadata: {}, buffers: [], channel: "shell" };
    kernel.sendShellMessage({ ...message, content: { comm_id: comm, ...content } }, false, true);
  };
  send("comm_open", { target_name: TARGET, data: {} });
  return (data) => send("comm_msg", { data });
}

function add(parent, tag, classes, text = "") {
  const element = parent.appendChild(document.createElement(tag));
  element.className = classes;
  element.textContent = text;
  return element;
}

// A number field would drop the comma, and read 2,5 as 25.
function decimalComma(event) {
  if (event.key !== "," || event.target.type !== "number") return;
  event.preventDefault();
  document.execCommand("insertText", false, ".");
}

function render({ model, el }) {
  const kernel = model.widget_manager.kernel;
  const line = add(el, "div", "aod-line");
  const banner = add(line, "span", "");
  const text = add(line, "span", "aod-state");
  const state = add(text, "b", "");
  const facts = add(text, "span", "");
  const notice = add(el, "div", "aod-notice");
  let side; // undefined until it is known whether there is one
  let heard = Date.now();
  let gone = "";
  let panel = null;

  const buttons = {};
  for (const [action, label] of [["resume", "Resume remote"], ["start", "Start"], ["stop", "Stop"], ["blank", "Blank"]]) {
    buttons[action] = add(line, "button", `jupyter-button${action === "blank" ? " mod-danger" : ""}`, label);
    buttons[action].onclick = () => (side ? side({ bar: model.get("status").id, action }) : model.send({ action }));
  }
  buttons.blank.title = "Switch the light off now";

  function explanation(status, silent) {
    if (gone) {
      const output = status.replays && !status.simulated ? " The card may still be replaying." : "";
      return `${gone} Run the cell again.${output}`;
    }
    if (silent) return "The kernel does not answer, so what is shown may be out of date.";
    if (status.held_up && side) return "A cell is running, so the panels are paused. Blank and Stop still work.";
    if (status.held_up) return "A cell is running. In this front end Blank and Stop must wait, so interrupt the kernel.";
    return side === null && !status.note ? "In this front end, Blank and Stop wait while a cell runs." : "";
  }

  function draw() {
    const status = model.get("status");
    const silent = Date.now() - heard > SILENCE;
    const remote = status.remote ? ` · remote${status.paused ? " paused" : ""}: ${status.remote}` : "";
    banner.textContent = status.simulated ? "SIMULATED BENCH" : "REAL BENCH";
    banner.className = `aod-banner ${status.simulated ? "aod-simulated" : "aod-real"}`;
    state.textContent = gone ? "no engine" : silent ? "no contact" : status.state;
    facts.textContent = gone ? "" : ` · ${status.facts}${remote}`;
    notice.textContent = [gone ? "" : status.note, explanation(status, silent)].filter(Boolean).join(" ");
    buttons.resume.hidden = !status.paused || Boolean(gone);
    buttons.start.disabled = status.running || Boolean(gone);
    buttons.stop.disabled = !status.running || Boolean(gone);
    buttons.blank.disabled = Boolean(gone);
    if (!panel) {
      panel = el.closest(".aod");
      panel?.addEventListener("keydown", decimalComma, true);
    }
    panel?.classList.toggle("aod-stale", Boolean(gone || silent || status.held_up));
  }

  function kernelChanged(_, status) {
    if (status === "restarting" || status === "autorestarting") gone = "The kernel was restarted.";
    if (status === "dead" || status === "terminating") gone = "The kernel has stopped.";
    if (gone) draw();
  }

  model.on("change:status", () => {
    heard = Date.now();
    draw();
  });
  kernel?.statusChanged?.connect(kernelChanged);
  kernel?.disposed?.connect(() => kernelChanged(null, "dead"));
  const timer = setInterval(draw, 500);
  sideChannel(kernel, model.get("status").subshell)
    .catch(() => null)
    .then((found) => (side = found));
  draw();
  return () => {
    clearInterval(timer);
    kernel?.statusChanged?.disconnect(kernelChanged);
  };
}

export default { render };
