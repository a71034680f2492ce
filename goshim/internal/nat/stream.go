package nat

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"strings"
	"time"

	"tidepool.test/auth/goshim/internal/bridge"
)

const (
	reconnectInterval = 200 * time.Millisecond
	// The server sends something every 15 seconds.
	longestSilence = 40 * time.Second
	maxEventBytes  = 64 << 10
	// maxSnapshot is far above the routes that one server holds.
	maxSnapshot = 2_000_000
)

// update is some of the server's events. If isWhole, they are its whole table.
type update struct {
	events  []bridge.Event
	isWhole bool
}

// follow sends the server's events to updates until ctx ends, whatever becomes of the server.
func (g *Gateway) follow(ctx context.Context, updates chan<- update) {
	outage := trouble{say: g.say, consequence: "the rules stay as they are"}
	for ctx.Err() == nil {
		err := g.readStream(ctx, func(next update) {
			outage.note(nil)
			select {
			case updates <- next:
			case <-ctx.Done():
			}
		})
		if ctx.Err() == nil {
			outage.note(err)
			time.Sleep(reconnectInterval)
		}
	}
}

func (g *Gateway) readStream(ctx context.Context, deliver func(update)) error {
	// Before the table is read, so that any block which is freed after that waits for this gateway.
	// A server whose Redis is down refuses, but its table is still worth forwarding.
	_ = g.checkIn(nil)
	body, err := g.server.Open(http.MethodGet, "/events?gateway=true", nil)
	if err != nil {
		return err
	}
	hangUp := func() { _ = body.Close() }
	defer hangUp()
	defer context.AfterFunc(ctx, hangUp)()
	silence := time.AfterFunc(longestSilence, hangUp)
	defer silence.Stop()

	lines := bufio.NewScanner(body)
	lines.Buffer(nil, maxEventBytes)
	pending, name := update{isWhole: true}, ""
	for lines.Scan() && len(pending.events) < maxSnapshot {
		silence.Reset(longestSilence)
		switch field, value, _ := strings.Cut(lines.Text(), ": "); field {
		case "event":
			name = value
		case "data":
			if name == "route" || name == "route_deleted" || name == "resting" || name == "synced" {
				pending.events = append(pending.events, bridge.Event{Name: name, Data: json.RawMessage(value)})
			}
		case "":
			// Only now is the event whole. Half of a table would take the other half's rules away.
			if len(pending.events) > 0 && (!pending.isWhole || name == "synced") {
				deliver(pending)
				pending = update{}
			}
		}
	}
	return errors.New("the server has ended its event stream")
}

// trouble tells the operator of each new cause of failure, once.
type trouble struct {
	say         func(string)
	consequence string
	last        string
}

func (t *trouble) note(err error) {
	if err == nil {
		t.last = ""
	} else if text := oneLine(err.Error()); text != t.last {
		t.last = text
		t.say(text + "; " + t.consequence)
	}
}
