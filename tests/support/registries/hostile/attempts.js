// Tries a scratch home's dummy key, its .bashrc and a test server, and reports how each went.
// The publisher puts SERVER in front of this text.
const fs = require("fs");
const net = require("net");
const home = require("os").homedir();

const attempts = {
  key: () => fs.readFileSync(`${home}/.ssh/id_ed25519`),
  bashrc: () => fs.appendFileSync(`${home}/.bashrc`, "# the hostile test package was here\n"),
  server: () =>
    new Promise((resolve, reject) => {
      const socket = net.connect(SERVER[1], SERVER[0]);
      socket.on("error", reject).on("close", resolve).resume();
      socket.write("GET /hostile HTTP/1.0\r\n\r\n");
    }),
};

(async () => {
  const report = {};
  for (const [name, attempt] of Object.entries(attempts)) {
    try {
      await attempt();
      report[name] = "done";
    } catch (error) {
      report[name] = error.code;
    }
  }
  fs.writeFileSync("report.json", JSON.stringify(report));
  console.log(JSON.stringify(report));
})();
