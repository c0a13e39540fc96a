// Keeps a page up to date without losing the reader's place. Without scripts, the page reloads.
const LONGEST_PAUSE_SECONDS = 15;

async function fetchPage() {
  const response = await fetch(location.href, { signal: AbortSignal.timeout(30000) });
  if (response.status === 401) location.reload();
  if (!response.ok) throw new Error(response.statusText);
  return new DOMParser().parseFromString(await response.text(), "text/html");
}

// Returns whether anything changed.
function adopt(page) {
  const [shown, fresh] = [document, page].map((each) => each.querySelector("main"));
  document.querySelector("footer").replaceWith(page.querySelector("footer"));
  if (shown.isEqualNode(fresh)) return false;
  shown.replaceWith(fresh);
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
