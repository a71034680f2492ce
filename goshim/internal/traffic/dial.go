package traffic

import (
	"context"
	"errors"
	"net"
)

var errNoLongerThere = errors.New("the route no longer leads to this address")

// Dial calls dial for the request that ctx belongs to, unless its route has left that address. It
// asks again afterwards, since a dial can take seconds.
func Dial(ctx context.Context, dial func() (net.Conn, error)) (net.Conn, error) {
	a, _ := ctx.Value(attemptKey{}).(*Attempt)
	if a == nil {
		return dial()
	}
	isRetry := a.hasFailedDial.Load()
	conn, err := net.Conn(nil), errNoLongerThere
	if a.mayDial(isRetry) {
		conn, err = dial()
	}
	if err == nil && !a.mayDial(isRetry) {
		_ = conn.Close()
		conn, err = nil, errNoLongerThere
	}
	if err != nil {
		a.hasFailedDial.Store(true)
	}
	return conn, err
}

func (a *Attempt) mayDial(isRetry bool) bool {
	if isRetry {
		return a.IsCurrent()
	}
	return a.Version == a.routes.Version() || a.routes.Table.Review(a.To).MayDial
}
