package servers

import (
	"log"
	"net/http"
	"os"
)

const upstreamCommand = "upstream"

// StartUpstream runs a copy of this program that answers "ok", and returns its address. It is part
// of the load: counting its time on both sides would flatter a ratio.
func (r *Rig) StartUpstream() (string, error) {
	self, err := os.Executable()
	if err != nil {
		return "", err
	}
	address := FreeAddress()
	_, err = r.Start(r.Pinned(r.LoadCore, self, upstreamCommand, address), address)
	return address, err
}

// ServeIfUpstream never returns in the copy that StartUpstream runs. Call it first in main.
func ServeIfUpstream() {
	if len(os.Args) == 3 && os.Args[1] == upstreamCommand {
		ok := func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write([]byte("ok")) }
		log.Fatal(http.ListenAndServe(os.Args[2], http.HandlerFunc(ok)))
	}
}
