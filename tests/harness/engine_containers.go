package harness

import "time"

// Container has a fixed time, so that two engines can show the same one. Its ID is also its name.
type Container struct {
	ID      string    `json:"id"`
	Labels  Labels    `json:"labels"`
	Since   time.Time `json:"since"` // when it was created and started
	Stopped bool      `json:"stopped,omitempty"`
}

// Add creates a container from the image "plain".
func (e *Engine) Add(c Container) {
	e.announce(c.ID, "create", func() {
		e.containers[c.ID] = &container{image: "plain", labels: c.Labels, created: c.Since, started: c.Since, running: !c.Stopped}
	})
}
