// Package private reaches the few fields of Caddy's for which it has no API. Another version of
// Caddy may lack them, so each caller says what happens then.
package private

import "reflect"

// Field follows the names from the struct that owner points to. It returns nil unless they lead to a T.
func Field[T any](owner any, names ...string) *T {
	value := reflect.ValueOf(owner)
	for _, name := range names {
		if value = reflect.Indirect(value); value.Kind() != reflect.Struct {
			return nil
		}
		value = value.FieldByName(name)
	}
	return pointerTo[T](value)
}

// Fields returns each field of type T in the struct that owner points to.
func Fields[T any](owner any) (fields []*T) {
	value := reflect.Indirect(reflect.ValueOf(owner))
	if value.Kind() != reflect.Struct {
		return nil
	}
	for _, field := range value.Fields() {
		if pointer := pointerTo[T](field); pointer != nil {
			fields = append(fields, pointer)
		}
	}
	return fields
}

func pointerTo[T any](value reflect.Value) *T {
	if !value.CanAddr() || value.Type() != reflect.TypeFor[T]() {
		return nil
	}
	return (*T)(value.Addr().UnsafePointer())
}
