package tidepool

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"tidepool.test/auth/goshim/internal/place"
)

// option is one kind of line in a Caddyfile block.
type option struct {
	// usage is its arguments, as an error shows them.
	usage       string
	least, most int
	repeats     bool
	// hasBlock says that set reads a block of its own.
	hasBlock     bool
	isReadAtLoad bool
	set          func(arguments []string) error
	// subjects picks what an error names the line by. Default: its first argument.
	subjects func(arguments []string) []string
}

type options map[string]option

const unbounded = math.MaxInt

// errUsage makes the error show how the option is written.
var errUsage = errors.New("wrong arguments")

// located is an error that already names its line.
type located struct{ error }

func (o options) with(more options) options {
	maps.Copy(o, more)
	return o
}

// parseBlock reads the block that follows the current line, if there is one.
func (o options) parseBlock(d *caddyfile.Dispenser) error {
	seen := map[string]bool{}
	for nesting := d.Nesting(); d.NextBlock(nesting); {
		name := d.Val()
		known, ok := o[name]
		if !ok {
			return located{d.Errf("unknown option %q; use one of: %s", name, strings.Join(slices.Sorted(maps.Keys(o)), ", "))}
		}
		if seen[name] && !known.repeats {
			return located{d.Errf("%s stands twice in this block; keep one", name)}
		}
		seen[name] = true
		if err := known.parse(d, name); err != nil {
			return err
		}
	}
	return nil
}

// parse reads the rest of the current line.
func (o option) parse(d *caddyfile.Dispenser, name string) error {
	arguments := d.RemainingArgs()
	for index, argument := range arguments {
		if o.isReadAtLoad {
			// Caddy takes {file.NAME}, with no slash or dot, for one of its shorthands.
			arguments[index] = strings.ReplaceAll(argument, "{http.request.uri.path.file.", "{file.")
		}
	}
	if o.subjects != nil {
		place.Note(d, name, o.subjects(arguments)...)
	} else {
		place.Note(d, name, optional(arguments, 0))
	}
	if name != "tidepool_route" {
		place.NoteRouteName(d, arguments)
	}
	err := errUsage
	if len(arguments) >= o.least && len(arguments) <= o.most {
		err = o.set(arguments)
	}
	if err == nil && !o.hasBlock && d.NextBlock(d.Nesting()) {
		d.Prev()
		err = errUsage
	}
	if _, done := errors.AsType[located](err); done || err == nil {
		return err
	}
	if errors.Is(err, errUsage) {
		return located{d.Errf("%s: wrong arguments; write: %s", name, strings.TrimSpace(name+" "+o.usage))}
	}
	return located{d.Errf("%s: %v", name, err)}
}

// readAtLoad marks an option that takes {env.X} and {file.PATH}.
func (o option) readAtLoad() option {
	o.isReadAtLoad = true
	return o
}

// namedByTwo marks an option whose lines differ only in their second argument.
func (o option) namedByTwo() option {
	o.subjects = func(arguments []string) []string {
		return []string{strings.Join(arguments[:min(2, len(arguments))], " ")}
	}
	return o
}

func (o option) namedByAny() option {
	o.subjects = func(arguments []string) []string { return arguments }
	return o
}

func flag(target *bool) option {
	return option{set: func([]string) error { *target = true; return nil }}
}

func text(usage string, target *string) option {
	return single(usage, func(argument string) error {
		if *target = argument; argument == "" {
			return errors.New("it is empty; give it a value")
		}
		return nil
	})
}

func list(usage string, target *[]string) option {
	return option{usage: usage + "...", least: 1, most: unbounded, repeats: true, set: func(arguments []string) error {
		*target = append(*target, arguments...)
		return nil
	}}.namedByAny()
}

func duration(target **caddy.Duration) option {
	return single("DURATION", func(argument string) (err error) {
		*target, err = parseDuration(argument)
		return err
	})
}

func count(target *int) option {
	return single("N", func(argument string) (err error) {
		*target, err = parseCount(argument)
		return err
	})
}

func single(usage string, set func(argument string) error) option {
	return option{usage: usage, least: 1, most: 1, set: func(arguments []string) error { return set(arguments[0]) }}
}

// line is an option that may repeat, with a fixed range of arguments.
func line(usage string, least, most int, set func(arguments []string) error) option {
	return option{usage: usage, least: least, most: most, repeats: true, set: set}
}

func parseDuration(argument string) (*caddy.Duration, error) {
	parsed, err := caddy.ParseDuration(argument)
	if err != nil {
		return nil, fmt.Errorf("%q is not a duration; write it with a unit, as in 30s, 5m or 12h", argument)
	}
	return new(caddy.Duration(parsed)), nil
}

func parseCount(argument string) (int, error) {
	parsed, err := strconv.ParseInt(argument, 10, 32)
	if err != nil || parsed < 1 {
		return 0, fmt.Errorf("%q is not a whole number from 1 to %d", argument, math.MaxInt32)
	}
	return int(parsed), nil
}

// optional returns an argument, or "" if the line is shorter.
func optional(arguments []string, index int) string {
	if index < len(arguments) {
		return arguments[index]
	}
	return ""
}
