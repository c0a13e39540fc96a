// The server would cut off a file that is far too large, and the browser would not say why.
document.querySelector("input[type=file]")?.addEventListener("change", ({ target }) => {
  const tooLarge = target.files[0]?.size > Number(target.dataset.largest);
  target.setCustomValidity(tooLarge ? "This file is too large. Compress it with gzip, or use a shell." : "");
  target.reportValidity();
});

// A large file takes a while.
addEventListener("submit", ({ submitter }) => submitter?.setAttribute("aria-busy", "true"));
addEventListener("pageshow", () => document.querySelector("[aria-busy]")?.removeAttribute("aria-busy"));
