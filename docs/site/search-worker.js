// Browsers refuse to start a worker from a file:// address, but do start one from text in memory.
// The build puts the theme's search worker in place of SOURCE.
if (location.protocol === "file:") {
  const script = new Blob([SOURCE], { type: "text/javascript" });
  window.Worker = class extends Worker {
    constructor() {
      super(URL.createObjectURL(script));
    }
  };
}
