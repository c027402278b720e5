for (const button of document.querySelectorAll("[data-copy]")) {
  button.hidden = !navigator.clipboard;
  button.onclick = async () => {
    await navigator.clipboard.writeText(document.getElementById(button.dataset.copy).textContent);
    button.textContent = "Copied";
  };
}
for (const button of document.querySelectorAll("[data-confirm]")) {
  button.onclick = () => confirm(button.dataset.confirm);
}
