// Starts `epigen lsp` for .epi files. All else that the editor shows comes from that server.
const { workspace, window } = require("vscode");
const { LanguageClient } = require("vscode-languageclient/node");

let client;

async function start() {
  const command = workspace.getConfiguration("epigen").get("path");
  client = new LanguageClient(
    "epigen",
    { command, args: ["lsp"] },
    { documentSelector: [{ language: "epi" }] },
  );
  try {
    await client.start();
  } catch {
    window.showErrorMessage(
      `Could not run "${command} lsp". Install epigen with its extra "lsp", or set epigen.path.`,
    );
  }
}

async function stop() {
  if (client?.isRunning()) await client.stop();
}

exports.activate = (context) => {
  context.subscriptions.push(
    workspace.onDidChangeConfiguration(
      (change) => change.affectsConfiguration("epigen.path") && stop().then(start),
    ),
  );
  return start();
};
exports.deactivate = stop;
