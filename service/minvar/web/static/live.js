// Keeps a page up to date without losing the reader's place. Without scripts, the page reloads.
const LONGEST_PAUSE_SECONDS = 15;
const CONTROLS = "a[href], button, summary";

// As the server sent it, whatever the reader has unfolded since.
let sent = document.querySelector("main").outerHTML;

async function fetchPage() {
  const response = await fetch(location.href, { signal: AbortSignal.timeout(30000) });
  if (response.status === 401) location.reload();
  if (!response.ok) throw new Error(response.statusText);
  return new DOMParser().parseFromString(await response.text(), "text/html");
}

// The controls that do just what this one does.
function alike(main, control) {
  const purpose = (each) => [each.getAttribute("href"), each.form?.action, each.textContent].join();
  return [...main.querySelectorAll(CONTROLS)].filter((each) => purpose(each) === purpose(control));
}

// Returns whether anything changed.
function adopt(page) {
  const [shown, fresh] = [document, page].map((each) => each.querySelector("main"));
  document.querySelector("#as-of").replaceWith(page.querySelector("#as-of"));
  if (fresh.outerHTML === sent) return false;
  sent = fresh.outerHTML;
  const focused = document.activeElement;
  const place = alike(shown, focused).indexOf(focused);
  const unfolded = [...shown.querySelectorAll("details")].map((each) => each.open);
  shown.replaceWith(fresh);
  fresh.querySelectorAll("details").forEach((each, index) => (each.open = unfolded[index]));
  alike(fresh, focused)[place]?.focus({ preventScroll: true });
  return true;
}

async function follow() {
  const offline = document.getElementById("offline");
  let quietRounds = 0;
  for (let seconds; (seconds = Number(document.querySelector("main").dataset.refresh)); ) {
    // Orders can work for days, so ask less often while nothing changes.
    const pause = Math.max(seconds, Math.min(quietRounds, LONGEST_PAUSE_SECONDS));
    await new Promise((resolve) => setTimeout(resolve, 1000 * pause));
    try {
      quietRounds = adopt(await fetchPage()) ? 0 : quietRounds + 1;
      offline.hidden = true;
    } catch {
      offline.hidden = false;
    }
  }
}

follow();
