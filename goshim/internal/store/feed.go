package store

import (
	"encoding/json"
	"errors"
	"maps"
	"slices"
	"sync"

	"tidepool.test/auth/goshim/internal/bridge"
)

const (
	maxFeeds = 256
	// maxBacklog is how many changes a reader may fall behind.
	maxBacklog = 10_000
)

// Change is one thing that has happened to the route table. Exactly one field is set.
type Change struct {
	Route   *bridge.StoredRoute
	Deleted string
	// Resting is a freed port block, as the core describes it to gateways.
	Resting json.RawMessage
}

// Feed is one reader's queue of changes.
type Feed struct {
	// Ready gets a value when there is something to Take.
	Ready chan struct{}
	// Cut is closed if the feed has lost a change.
	Cut chan struct{}

	feeds *feeds
	queue []Change
}

type feeds struct {
	// mutex guards each feed's queue too.
	mutex sync.Mutex
	open  map[*Feed]bool
}

// Follow returns the table as it is at one moment, and a feed of all that happens after. The feed
// needs a Close.
func (s *Store) Follow() (present []Change, feed *Feed, err error) {
	if feed, err = s.feeds.add(); err != nil {
		return nil, nil, err
	}
	if present, err = s.snapshot(feed); err != nil {
		feed.Close()
		return nil, nil, err
	}
	return present, feed, nil
}

// snapshot lists the table while writes go on, and then folds those writes in.
func (s *Store) snapshot(feed *Feed) (present []Change, err error) {
	routes := map[string]*bridge.StoredRoute{}
	err = s.eachPage(func(page []bridge.StoredRoute) error {
		for index, route := range page {
			routes[route.Name] = &page[index]
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	s.writing.Lock()
	meanwhile := feed.Take()
	gateways, err := s.Routes.Gateways()
	s.writing.Unlock()

	for _, change := range meanwhile {
		if change.Route != nil {
			routes[change.Route.Name] = change.Route
		} else {
			delete(routes, change.Deleted)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(routes)) {
		present = append(present, Change{Route: routes[name]})
	}
	for _, block := range gateways.Resting {
		present = append(present, Change{Resting: block})
	}
	return present, err
}

// publish reads the changed routes now, so that a slow reader still sees each state in its place.
func (s *Store) publish(changes bridge.TableChanges) {
	if s.feeds.isEmpty() {
		return
	}
	names := []string{}
	for _, change := range changes.Routes {
		names = append(names, change.Name)
	}
	found, err := s.Routes.GetMany(names)
	if err != nil {
		s.feeds.cutAll()
		return
	}
	routes := map[string]*bridge.StoredRoute{}
	for index, route := range found {
		routes[route.Name] = &found[index]
	}
	var news []Change
	for _, change := range changes.Routes {
		if change.Kind == bridge.RouteDeleted {
			news = append(news, Change{Deleted: change.Name})
		} else if route := routes[change.Name]; route != nil {
			news = append(news, Change{Route: route})
		}
	}
	for _, block := range changes.Resting {
		news = append(news, Change{Resting: block})
	}
	s.feeds.send(news)
}

// Take empties the queue.
func (f *Feed) Take() (changes []Change) {
	f.feeds.mutex.Lock()
	defer f.feeds.mutex.Unlock()
	changes, f.queue = f.queue, nil
	return changes
}

// Close ends the feed.
func (f *Feed) Close() {
	f.feeds.mutex.Lock()
	defer f.feeds.mutex.Unlock()
	delete(f.feeds.open, f)
}

func (all *feeds) add() (*Feed, error) {
	all.mutex.Lock()
	defer all.mutex.Unlock()
	if len(all.open) >= maxFeeds {
		return nil, errors.New("256 event streams are open; close one")
	}
	if all.open == nil {
		all.open = map[*Feed]bool{}
	}
	feed := &Feed{Ready: make(chan struct{}, 1), Cut: make(chan struct{}), feeds: all}
	all.open[feed] = true
	return feed, nil
}

func (all *feeds) isEmpty() bool {
	all.mutex.Lock()
	defer all.mutex.Unlock()
	return len(all.open) == 0
}

func (all *feeds) send(changes []Change) {
	all.mutex.Lock()
	defer all.mutex.Unlock()
	for feed := range all.open {
		if len(feed.queue) > maxBacklog {
			all.cut(feed)
			continue
		}
		feed.queue = append(feed.queue, changes...)
		select {
		case feed.Ready <- struct{}{}:
		default:
		}
	}
}

func (all *feeds) cutAll() {
	all.mutex.Lock()
	defer all.mutex.Unlock()
	for feed := range all.open {
		all.cut(feed)
	}
}

func (all *feeds) cut(feed *Feed) {
	delete(all.open, feed)
	close(feed.Cut)
}
