package request

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"

	"tidepool.test/auth/goshim/internal/bridge"
	"tidepool.test/auth/goshim/internal/files"
	"tidepool.test/auth/goshim/internal/keysource"
	"tidepool.test/auth/goshim/internal/provider"
)

// maxErrands is more than any request needs. The most is for all the pages of GitHub's lists.
const maxErrands = 64

// Login is a tidepool_login.
type Login struct {
	gate
	about    bridge.LoginDescription
	options  any
	provider *provider.Client
	// keys is nil for GitHub.
	keys *keysource.Source
}

// visit is one request to the login gate, and what its errands leave for each other.
type visit struct {
	*Login
	w           http.ResponseWriter
	r           *http.Request
	s           *state
	call        *bridge.Call
	accessToken string
	endTurn     func()
}

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (g *Login) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	if !strings.HasPrefix(originalURL(r).Path, g.about.Path) {
		return next.ServeHTTP(w, r)
	}
	return g.serve(w, r, next)
}

func (g *Login) serve(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	s, err := g.edge.enter(r)
	if err != nil {
		return g.refuseUnopened(w, r, s, err)
	}
	reply, err := (&visit{Login: g, w: w, r: r, s: s, endTurn: func() {}}).answer()
	if err != nil {
		return g.refuseUnopened(w, r, s, err)
	} else if reply == nil {
		return next.ServeHTTP(w, r)
	}
	s.isRefused, s.setsSession = true, true
	if reply.Reason != "" {
		g.noteRefusal(r, s, reply.Reason)
	}
	// A call that was given up because the client had left says nothing of the provider.
	if reply.Problem != nil && (r.Context().Err() == nil || r.Method == http.MethodPost) {
		g.edge.Log.Error(reply.Problem.Message, zap.String("detail", reply.Problem.Detail))
	}
	for _, header := range reply.Headers {
		w.Header().Add(header[0], header[1])
	}
	w.WriteHeader(reply.Status)
	_, _ = io.WriteString(w, reply.Body)
	return nil
}

// answer runs the gate's errands until it has a reply. It has none for a request that is not the gate's.
func (v *visit) answer() (*bridge.LoginReply, error) {
	v.call = bridge.NewCall()
	defer v.call.Release()
	defer func() { v.endTurn() }()
	arrival, progress := v.arrival(v.r, v.s), bridge.NewLoginProgress()
	v.call.AboutArrival(&arrival)
	for range maxErrands {
		step, err := v.call.AnswerLogin(v.object, progress)
		if err != nil || step.Errand == nil {
			return step.Reply, err
		}
		result, err := v.run(step.Errand)
		progress.Add(step, result, err)
	}
	return nil, errors.New("the core kept asking for more")
}

func (v *visit) run(errand *bridge.Errand) (result any, err error) {
	ctx, store := v.r.Context(), v.edge.Store
	switch errand.Kind {
	case "read_form":
		form, err := files.ReadAll(v.r.Body, v.about.MaxFormBytes)
		return string(form), err
	case "charge":
		return v.settle(v.call, bridge.Task(errand.Task), v.w, v.r, v.s, time.Now()).Refusal == nil, nil
	case "read_sign_ins":
		return store.SignIns(errand.Keys, errand.CatchUp)
	case "change_sign_ins":
		_, err = store.Write(store.Revocations.ChangeSignIns(errand.Change), nil)
	case "read_opening":
		return store.Routes.Opening(errand.Name, errand.Port, errand.Host, v.edge.Patterns)
	case "read_workspaces":
		return store.Routes.WorkspacesOf(errand.Person)
	case "change_share":
		_, err = store.Write(store.Routes.Edit(bridge.RouteEdit{Action: errand.Action, Name: errand.Name, By: errand.Person}, errand.Share), nil)
	case "discover":
		return v.provider.Discover(errand.URL)
	case "fetch_keys":
		v.keys.Demand(ctx)
	case "await_turn":
		endTurn, err := v.provider.AwaitTurn(ctx)
		if err == nil {
			v.endTurn = endTurn
		}
		return nil, err
	case "exchange":
		result, v.accessToken, err = v.provider.Exchange(ctx, errand)
	case "fetch":
		return v.provider.Fetch(ctx, errand.URL, v.accessToken)
	default:
		err = fmt.Errorf("the errand %q is unknown", errand.Kind)
	}
	return result, err
}
