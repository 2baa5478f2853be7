// The browser's side of the bar. bar.py is the kernel's side, and defines the fields of `status`.
const COMM_TARGET = "aodlab.bar";
const HEARTBEAT_TIMEOUT_MS = 7000;
const MAX_HESITATION_MS = 60000;
const REDRAW_INTERVAL_MS = 500;
const SIMULATED_BANNER = {
  textContent: "SIMULATED BENCH",
  className: "aod-banner aod-simulated",
  title: "No hardware is driven",
};
const REAL_BANNER = {
  textContent: "REAL BENCH",
  className: "aod-banner aod-real",
  title: "This drives a real card and real AODs",
};
const BUTTONS = {
  resume: ["Resume", "Let cells, panels and remote clients switch the light on again. The light stays off until one does."],
  start: ["Start", "Open the card again, with the light off"],
  stop: ["Stop", "Switch the light off and release the card"],
  blank: ["Blank", "Switch the light off now, and keep it off until you press Resume"],
};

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

// Sets those properties that differ. Setting any text, even the same, makes the browser lay the page out again.
function update(element, properties) {
  for (const [name, value] of Object.entries(properties)) {
    if (element[name] !== value) element[name] = value;
  }
}

// Types a point in place of a comma. A number field would otherwise drop the comma, and read 2,5 as 25.
function replaceDecimalComma(event) {
  if (event.key !== "," || event.target.type !== "number") return;
  event.preventDefault();
  document.execCommand("insertText", false, ".");
}

// Gives a whole control the tooltip that ipywidgets puts only on its label, or that controls.py puts in a class.
function extendTooltip(event) {
  const control = event.target.closest(".widget-inline-hbox");
  if (!control) return;
  const encoded = control.className.match(/aod-tooltip:(\S+)/)?.[1];
  const title = encoded ? decodeURIComponent(encoded) : control.querySelector(":scope > label[title]")?.title;
  if (title) control.title = title;
}

// Bokeh ignores a drag that begins more than 0.3 s after the button went down. This lifts that limit for one press.
function allowSlowDrag() {
  const gestures = globalThis.Bokeh?.require?.("core/ui_gestures")?.UIGestures;
  if (!gestures || gestures.press_threshold === MAX_HESITATION_MS) return;
  const threshold = gestures.press_threshold;
  gestures.press_threshold = MAX_HESITATION_MS;
  setTimeout(() => (gestures.press_threshold = threshold));
}

function render({ model, el }) {
  const kernel = model.widget_manager.kernel;
  const line = appendElement(el, "div", "aod-line");
  const banner = appendElement(line, "span", "");
  const summary = appendElement(line, "span", "aod-state");
  const state = appendElement(summary, "b", "");
  const details = appendElement(summary, "span", "");
  const manual = appendElement(line, "a", "aod-manual", "Manual");
  const manualPath = model.get("status").manual;
  manual.target = "_blank";
  manual.title = manualPath ? "Open the manual" : "Start JupyterLab with “aodlab lab” to read the manual here";
  if (manualPath) manual.href = (kernel?.serverSettings?.baseUrl ?? "/") + manualPath;
  const notice = appendElement(el, "div", "aod-notice");
  let sendOnSubshell; // This is undefined while the channel is being opened, and null if there can be none.
  let lastHeartbeat = Date.now();
  let kernelLostMessage = "";
  let panel = null;

  // Resume takes the same route as the panels' clicks, so that it cannot overtake one that was made before Blank.
  function sendAction(action) {
    const { id, blanks } = model.get("status");
    if (sendOnSubshell && action !== "resume") sendOnSubshell({ bar: id, action });
    else model.send({ action, blanks });
  }

  const buttons = {};
  for (const [action, [label, tooltip]] of Object.entries(BUTTONS)) {
    const classes = action === "blank" ? "jupyter-button mod-danger" : `jupyter-button aod-${action}`;
    buttons[action] = appendElement(line, "button", classes, label);
    buttons[action].title = tooltip;
    buttons[action].onclick = () => sendAction(action);
  }

  // Returns a sentence that says how to get the light back after Blank or Stop, or "" if nothing holds it off.
  function resumeMessage(status) {
    if (!status.latched) return "";
    const presses = status.running ? "Resume" : "Start and Resume";
    const wait = status.kernel_busy ? " once the cell has ended" : "";
    return `The light is held off. To allow it again, press ${presses}${wait}.`;
  }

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
    update(banner, status.simulated ? SIMULATED_BANNER : REAL_BANNER);
    if (isKernelLost) update(state, { textContent: "no engine" });
    else update(state, { textContent: isUnresponsive ? "no contact" : status.state });
    update(details, { textContent: isKernelLost ? "" : ` · ${status.details}${remote}` });
    update(summary, {
      title: `What the card is doing, and the bench, its sample rate and the back end${details.textContent}`,
    });
    const messages = isKernelLost ? [] : [status.message, resumeMessage(status)];
    update(notice, { textContent: [...messages, connectionMessage(status, isUnresponsive)].filter(Boolean).join(" ") });
    const isStale = Boolean(isKernelLost || isUnresponsive || status.kernel_busy);
    update(buttons.resume, { hidden: !(status.latched || status.paused) || isKernelLost, disabled: isStale });
    update(buttons.start, { disabled: status.running || isKernelLost });
    update(buttons.stop, { disabled: !status.running || isKernelLost });
    update(buttons.blank, { disabled: isKernelLost });
    // The bar may not be attached to its panel yet when it is first drawn.
    if (!panel) {
      panel = el.closest(".aod");
      panel?.addEventListener("keydown", replaceDecimalComma, true);
      panel?.addEventListener("mouseover", extendTooltip);
      panel?.addEventListener("pointerdown", allowSlowDrag, true);
    }
    // Input to a panel that cannot answer would take effect at some later time, so it takes none.
    for (const part of panel?.children ?? []) update(part, { inert: isStale && !part.contains(el) });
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
