package api

import (
	"net/http"

	"tidepool.test/auth/goshim/internal/bridge"
)

// It does not repeat the id, in case that is the key itself.
var errNoKey = apiError(http.StatusNotFound, "not_found", "no stored key has this id")

func (s *Server) listKeys(c call) (int, any, error) {
	var name *string
	if query := c.URL.Query(); query.Has("name") {
		name = new(query.Get("name"))
	}
	s.Edge.Store.AwaitNews()
	ids, err := s.Edge.Store.Revocations.KeyIDs(name)
	return http.StatusOK, listing(func(list *listWriter) error {
		return list.array("keys", func() error {
			return s.Edge.Store.EachKey(ids, func(key bridge.StoredKey) error { return list.item(key) })
		})
	}), err
}

func (s *Server) getKey(c call) (int, any, error) {
	s.Edge.Store.AwaitNews()
	key, err := s.storedKey(c.PathValue("id"))
	return http.StatusOK, key, err
}

func (s *Server) storedKey(id string) (found bridge.StoredKey, err error) {
	err = s.Edge.Store.EachKey([]string{id}, func(key bridge.StoredKey) error {
		found = key
		return nil
	})
	if err == nil && found.ID == "" {
		err = errNoKey
	}
	return found, err
}

func (s *Server) createKey(c call) (int, any, error) {
	text, err := bridge.GenerateKey()
	if err != nil {
		return 0, nil, err
	}
	return s.writeKey(s.Edge.Store.Revocations.CreateKey(text, c.body), text)
}

func (s *Server) rotateKey(c call) (int, any, error) {
	text, err := bridge.GenerateKey()
	if err != nil {
		return 0, nil, err
	}
	return s.writeKey(s.Edge.Store.Revocations.RotateKey(s.Edge.Store.KeyReader(c.PathValue("id")), text, c.body), text)
}

func (s *Server) patchKey(c call) (int, any, error) {
	return s.writeKey(s.Edge.Store.Revocations.PatchKey(s.Edge.Store.KeyReader(c.PathValue("id")), c.body), "")
}

func (s *Server) deleteKey(c call) (int, any, error) {
	plan, err := s.Edge.Store.Write(s.Edge.Store.Revocations.DeleteKey(c.PathValue("id")), nil)
	return plan.Status, nil, err
}

// writeKey answers with the key that the write has made or changed. text is that of a new one.
func (s *Server) writeKey(write bridge.Write, text string) (int, any, error) {
	plan, err := s.Edge.Store.Write(write, nil)
	if err != nil {
		return 0, nil, err
	}
	key, err := s.storedKey(plan.Name)
	key.Key = text
	return plan.Status, key, err
}
