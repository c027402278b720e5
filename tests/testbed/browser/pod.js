// pod.js URL COMMAND: ann follows her link while her pod may still be starting, and types a command in its terminal.
const { withPage, typeInTerminal, terminalShows } = require("./chromium");
const [url, command] = process.argv.slice(2);

withPage(async (page) => {
  await page.goto(url);
  await page.getByText("t3 of ann: paired").waitFor();

  await page.goto(new URL("/_workstation/", url).href);
  await page.getByRole("heading", { name: "In your pod" }).waitFor();
  await page.getByRole("link", { name: "Terminal" }).click();
  await typeInTerminal(page, `id; ${command}; echo ended $((6 * 7))`);
  await terminalShows(page, "uid=65532(ann)");
  await terminalShows(page, "ended 42");
});
