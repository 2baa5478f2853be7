// The browser's side of the bar. bar.py is the kernel's side, and defines the fields of `status`.
const COMM_TARGET = "aodlab.bar";
const HEARTBEAT_TIMEOUT_MS = 7000;
const REDRAW_INTERVAL_MS = 500;
const BUTTON_LABELS = { resume: "Resume remote", start: "Start", stop: "Stop", blank: "Blank" };

// Opens a channel on a subshell of the kernel, which a running cell does not block.
// Returns a function that sends data on it, or null if the front end or the kernel has no subshells.
async function openSubshellChannel(kernel, existingSubshell) {
  if (!kernel?.requestCreateSubshell) return null;
  await kernel.info;
  if (!kernel.supportsSubshells) return null;
  const subshell = existingSubshell || (await kernel.requestCreateSubshell({}).done).content.subshell_id;
  const commId = `aodlab-${Math.random().toString(36).slice(2)}`;
  let messageCount = 0;
  const send = (type, content) => {
    const header = {
      msg_id: `${commId}-${messageCount++}`,
      msg_type: type,
      session: kernel.clientId,
      username: kernel.username,
      date: new Date().toISOString(),
      version: "5.3",
      subshell_id: subshell,
    };
    const message = { header, parent_header: {}, metadata: {}, buffers: [], channel: "shell" };
    kernel.sendShellMessage({ ...message, content: { comm_id: commId, ...content } }, false, true);
  };
  send("comm_open", { target_name: COMM_TARGET, data: {} });
  return (data) => send("comm_msg", { data });
}

function appendElement(parent, tag, classes, text = "") {
  const element = parent.appendChild(document.createElement(tag));
  element.className = classes;
  element.textContent = text;
  return element;
}

// Types a point in place of a comma. A number field would otherwise drop the comma, and read 2,5 as 25.
function replaceDecimalComma(event) {
  if (event.key !== "," || event.target.type !== "number") return;
  event.preventDefault();
  document.execCommand("insertText", false, ".");
}

function render({ model, el }) {
  const kernel = model.widget_manager.kernel;
  const line = appendElement(el, "div", "aod-line");
  const banner = appendElement(line, "span", "");
  const summary = appendElement(line, "span", "aod-state");
  const state = appendElement(summary, "b", "");
  const details = appendElement(summary, "span", "");
  const notice = appendElement(el, "div", "aod-notice");
  let sendOnSubshell; // This is undefined while the channel is being opened, and null if there can be none.
  let lastHeartbeat = Date.now();
  let kernelLostMessage = "";
  let panel = null;

  function sendAction(action) {
    if (sendOnSubshell) sendOnSubshell({ bar: model.get("status").id, action });
    else model.send({ action });
  }

  const buttons = {};
  for (const [action, label] of Object.entries(BUTTON_LABELS)) {
    const classes = action === "blank" ? "jupyter-button mod-danger" : "jupyter-button";
    buttons[action] = appendElement(line, "button", classes, label);
    buttons[action].onclick = () => sendAction(action);
  }
  buttons.blank.title = "Switch the light off now";

  // Returns a sentence about the connection to the kernel, or "" if there is nothing to say.
  function connectionMessage(status, isUnresponsive) {
    if (kernelLostMessage) {
      const warning = status.replay_mode && !status.simulated ? " The card may still be replaying." : "";
      return `${kernelLostMessage} Run the cell again.${warning}`;
    }
    if (isUnresponsive) return "The kernel does not answer, so what is shown may be out of date.";
    if (status.kernel_busy) {
      return sendOnSubshell
        ? "A cell is running, so the panels are paused. Blank and Stop still work."
        : "A cell is running. In this front end Blank and Stop must wait, so interrupt the kernel.";
    }
    if (sendOnSubshell === null && !status.message) return "In this front end, Blank and Stop wait while a cell runs.";
    return "";
  }

  function draw() {
    const status = model.get("status");
    const isKernelLost = Boolean(kernelLostMessage);
    const isUnresponsive = Date.now() - lastHeartbeat > HEARTBEAT_TIMEOUT_MS;
    const remoteLabel = status.paused ? "remote paused" : "remote";
    const remote = status.remote ? ` · ${remoteLabel}: ${status.remote}` : "";
    banner.textContent = status.simulated ? "SIMULATED BENCH" : "REAL BENCH";
    banner.className = `aod-banner ${status.simulated ? "aod-simulated" : "aod-real"}`;
    if (isKernelLost) state.textContent = "no engine";
    else state.textContent = isUnresponsive ? "no contact" : status.state;
    details.textContent = isKernelLost ? "" : ` · ${status.details}${remote}`;
    const messages = [isKernelLost ? "" : status.message, connectionMessage(status, isUnresponsive)];
    notice.textContent = messages.filter(Boolean).join(" ");
    buttons.resume.hidden = !status.paused || isKernelLost;
    buttons.start.disabled = status.running || isKernelLost;
    buttons.stop.disabled = !status.running || isKernelLost;
    buttons.blank.disabled = isKernelLost;
    // The bar may not be attached to its panel yet when it is first drawn.
    if (!panel) {
      panel = el.closest(".aod");
      panel?.addEventListener("keydown", replaceDecimalComma, true);
    }
    panel?.classList.toggle("aod-stale", Boolean(isKernelLost || isUnresponsive || status.kernel_busy));
  }

  function onKernelStatus(_, kernelStatus) {
    if (["restarting", "autorestarting"].includes(kernelStatus)) kernelLostMessage = "The kernel was restarted.";
    if (["dead", "terminating"].includes(kernelStatus)) kernelLostMessage = "The kernel has stopped.";
    if (kernelLostMessage) draw();
  }

  model.on("change:status", () => {
    lastHeartbeat = Date.now();
    draw();
  });
  kernel?.statusChanged?.connect(onKernelStatus);
  kernel?.disposed?.connect(() => onKernelStatus(null, "dead"));
  const timer = setInterval(draw, REDRAW_INTERVAL_MS);
  openSubshellChannel(kernel, model.get("status").subshell)
    .catch(() => null)
    .then((send) => (sendOnSubshell = send));
  draw();
  return () => {
    clearInterval(timer);
    kernel?.statusChanged?.disconnect(onKernelStatus);
  };
}

export default { render };
