package upstream

import (
	"cmp"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"sync"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"tidepool.test/auth/goshim/internal/bridge"
)

// admins are the admin endpoints of the configs that Caddy has loaded or tried to, oldest first.
// Caddy moves its endpoint before it knows whether a load succeeds, and does not move it back.
var admins struct {
	mutex sync.Mutex
	all   []loadedAdmin
}

type loadedAdmin struct {
	// config is the Done channel of the config's context.
	config   <-chan struct{}
	services []bridge.Service
}

// NoteAdmin keeps every config's routes from the admin endpoint that this one is about to open.
func NoteAdmin(ctx caddy.Context) {
	var own Rules
	// A config that uses Tidepool meets this error again in AddOwn. No other is to fail for it.
	_ = own.addAdmin(ctx)
	admins.mutex.Lock()
	defer admins.mutex.Unlock()
	admins.all = slices.DeleteFunc(admins.all, func(earlier loadedAdmin) bool { return reflect.DeepEqual(earlier.services, own.own) })
	admins.all = append(admins.all, loadedAdmin{ctx.Done(), own.own})
}

// ForgetEarlierAdmins is for a config whose load has succeeded, which has closed their endpoints.
func ForgetEarlierAdmins(ctx caddy.Context) {
	admins.mutex.Lock()
	defer admins.mutex.Unlock()
	if index := slices.IndexFunc(admins.all, func(admin loadedAdmin) bool { return admin.config == ctx.Done() }); index > 0 {
		admins.all = slices.Delete(admins.all, 0, index)
	}
}

func loadedAdmins() (services []bridge.Service) {
	admins.mutex.Lock()
	defer admins.mutex.Unlock()
	for _, admin := range admins.all {
		services = append(services, admin.services...)
	}
	return services
}

// AddOwn keeps routes from the config's listeners and admin endpoints.
func (r *Rules) AddOwn(ctx caddy.Context, servers map[string]*caddyhttp.Server) error {
	for _, server := range servers {
		for _, address := range server.Listen {
			if err := r.Add(ctx, "one of this Caddy's listeners", address, false); err != nil {
				return err
			}
		}
	}
	return r.addAdmin(ctx)
}

// addAdmin keeps routes from the config's admin endpoints. Caddy has no API for their addresses, and the
// Caddyfile's option would miss a JSON config, so they are read from the context's own config.
func (r *Rules) addAdmin(ctx caddy.Context) (err error) {
	defer func() {
		if recover() != nil {
			err = errors.New("this version of Caddy hides its admin address, so routes cannot be kept from it; build with v2.11.9")
		}
	}()
	const what = "this Caddy's admin endpoint"
	admin := reflect.ValueOf(ctx).FieldByName("cfg").Elem().FieldByName("Admin")
	if admin.IsNil() {
		return r.Add(ctx, what, caddy.DefaultAdminListen, true)
	}
	if remote := admin.Elem().FieldByName("Remote"); !remote.IsNil() {
		if err := r.Add(ctx, what, cmp.Or(remote.Elem().FieldByName("Listen").String(), caddy.DefaultRemoteAdminListen), true); err != nil {
			return err
		}
	}
	if admin.Elem().FieldByName("Disabled").Bool() {
		return nil
	}
	listen := caddy.NewReplacer().ReplaceAll(admin.Elem().FieldByName("Listen").String(), "")
	return r.Add(ctx, what, cmp.Or(listen, caddy.DefaultAdminListen), true)
}

// Add keeps routes from one of Caddy's network addresses.
func (r *Rules) Add(ctx caddy.Context, what, address string, wholeMachine bool) error {
	parsed, err := caddy.ParseNetworkAddress(address)
	if err != nil {
		return fmt.Errorf("the address of %s: %w", what, err)
	}
	service := bridge.Service{What: what, Host: parsed.Host, Ports: [2]uint{parsed.StartPort, parsed.EndPort}, WholeMachine: wholeMachine}
	switch {
	case parsed.IsUnixNetwork():
		return nil
	case parsed.IsFdNetwork():
		descriptor, _ := strconv.Atoi(parsed.Host)
		port := portOfDescriptor(descriptor)
		service.Host, service.Ports = "", [2]uint{port, port}
	case parsed.Host != "":
		service.Addresses = Lookup(ctx, parsed.Host)
	}
	r.mutex.Lock()
	defer r.mutex.Unlock()
	r.own = append(r.own, service)
	return nil
}
