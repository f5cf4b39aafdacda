package model

import (
	"cmp"
	"maps"
	"slices"
	"strings"
)

// field returns a live field. Naming an expired one deletes it.
func (s *store) field(c call, name string) (cell, bool) {
	f, exists := c.fields[name]
	if f.life == expired {
		delete(c.fields, name)
		s.reaped = append(s.reaped, name)
		return cell{}, false
	}
	return f, exists
}

func (s *store) hashCommand(c call) string {
	switch c.name {
	case "EXHLEN", "EXHKEYS", "EXHVALS", "EXHGETALL", "EXHGETALLWITHVER":
		return wholeHash(c)
	case "EXHSCAN":
		return s.orderedScan(c)
	case "EXHMSET", "EXHMSETWITHOPTS":
		return s.setMany(c)
	case "EXHDEL", "EXHDELWITHVER":
		deleted := 0
		for group := range slices.Chunk(c.args, either(c.name == "EXHDEL", 1, 2)) {
			if f, exists := s.field(c, group[0]); exists && (len(group) == 1 || group[1] == "0" || integer(group[1]) == f.version) {
				delete(c.fields, group[0])
				deleted++
			}
		}
		return number(deleted)
	case "EXHGET", "EXHGETWITHVER", "EXHMGET", "EXHMGETWITHVER":
		items := mapped(c.args, func(name string) string {
			f, exists := s.field(c, name)
			return either(exists, either(strings.HasSuffix(c.name, "VER"), array(bulk(f.value), number(f.version)), bulk(f.value)), null)
		})
		return either(strings.HasPrefix(c.name, "EXHM"), array(items...), items[0])
	case "EXHSET", "EXHINCRBY", "EXHINCRBYFLOAT":
		return s.setField(c)
	}
	return s.oneField(c)
}

func wholeHash(c call) string {
	if c.name == "EXHLEN" && len(c.args) == 0 {
		return number(len(c.fields))
	}
	names := slices.Sorted(maps.Keys(c.fields))
	if c.name == "EXHVALS" {
		slices.SortFunc(names, func(a, b string) int { return strings.Compare(c.fields[a].value, c.fields[b].value) })
	}
	var items []string
	for _, name := range names {
		if f := c.fields[name]; f.life != expired {
			row := []string{bulk(name), bulk(f.value), number(f.version)}
			items = append(items, map[string][]string{
				"EXHLEN": row[:1], "EXHKEYS": row[:1], "EXHVALS": row[1:2], "EXHGETALL": row[:2], "EXHGETALLWITHVER": row,
			}[c.name]...)
		}
	}
	return either(c.name == "EXHLEN", number(len(items)), array(items...))
}

func (s *store) oneField(c call) string {
	name := c.args[0]
	f, exists := s.field(c, name)
	switch c.name {
	case "EXHEXISTS":
		return boolean(exists)
	case "EXHSTRLEN":
		return number(len(f.value))
	case "EXHVER":
		return either(exists, number(f.version), missing(c, ":-1", ":-2"))
	case "EXHTTL", "EXHPTTL":
		return either(exists, f.life.left(either[int64](c.name == "EXHTTL", 1, 1000)), missing(c, ":-2", either(s.module, ":-3", ":-2")))
	case "EXHSETNX":
		if !exists {
			c.fields[name] = cell{value: c.args[1]}
		}
		return boolean(!exists)
	}
	if !exists || c.name == "EXHPERSIST" && f.life == forever {
		return ":0"
	}
	switch c.name {
	case "EXHPERSIST":
		f.life = forever
	case "EXHSETVER":
		f.version = integer(c.args[1])
	default:
		unit := map[string]string{"EXHEXPIRE": "EX", "EXHPEXPIRE": "PX", "EXHEXPIREAT": "EXAT", "EXHPEXPIREAT": "PXAT"}[c.name]
		o := parse(append([]string{unit}, c.args[1:]...))
		var refusal string
		if f.version, refusal = nextVersion(o, f.version, true); refusal != "" {
			return refusal
		}
		f.life = either(o["EX"] == "0" || o["PX"] == "0", expired, s.lifetime(o, f.life))
	}
	c.fields[name] = f
	return ":1"
}

// missing picks the reply for a missing key or field. When the field was the key's last and has just
// been deleted, both are true.
func missing(c call, noKey, noField string) string {
	if c.exists && len(c.fields) == 0 {
		return ":-..."
	}
	return either(c.exists, noField, noKey)
}

func (s *store) setField(c call) string {
	name, value, o := c.args[0], c.args[1], parse(c.args[2:])
	f, exists := s.field(c, name)
	if o.stopped(exists) {
		return ":-1"
	}
	if c.name == "EXHSET" && f.version == 0 && !s.module {
		delete(o, "VER")
	}
	version, refusal := nextVersion(o, f.version, exists)
	reply, badSum := boolean(!exists), ""
	if c.name != "EXHSET" {
		value, badSum = add(either(exists, f.value, cmp.Or(o["DEF"], "0")), value, o, c.name == "EXHINCRBYFLOAT")
		reply = either(c.name == "EXHINCRBY", ":"+value, bulk(value))
	}
	if refusal+badSum != "" {
		return eitherFault(refusal, badSum)
	}
	c.fields[name] = cell{value, version, s.lifetime(o, f.life)}
	return reply
}

// eitherFault is the reply to a command with one fault, or with two, when any error will do.
func eitherFault(a, b string) string { return either(a != "" && b != "", anyError, a+b) }

func (s *store) setMany(c call) string {
	groups := slices.Collect(slices.Chunk(c.args, either(c.name == "EXHMSET", 2, 4)))
	refusal := ""
	for _, group := range groups {
		f, exists := s.field(c, group[0])
		if len(group) == 4 && exists && group[2] != "0" && integer(group[2]) != f.version {
			refusal = stale
		}
	}
	after := maps.Clone(c.fields)
	for _, group := range groups {
		f := after[group[0]]
		if f.value, f.version = group[1], f.version+1; f.version < 0 {
			return anyError
		}
		if len(group) == 4 {
			f.life = s.lifetime(options{"EX": group[3]}, f.life)
		}
		after[group[0]] = f
	}
	if refusal != "" {
		return refusal
	}
	c.fields = after
	return ok
}

func (s *store) orderedScan(c call) string {
	op, o := c.args[0], parse(c.args[2:])
	names := slices.Sorted(maps.Keys(c.fields))
	atOrAfter, found := slices.BinarySearch(names, c.args[1])
	after := atOrAfter + either(found, 1, 0)
	at := map[string]int{
		"^": 0, "$": len(names) - 1, ">=": atOrAfter, ">": after, "<": atOrAfter - 1, "<=": after - 1,
		"==": either(found, atOrAfter, -1),
	}[op]
	var items []string
	for count := integer(cmp.Or(o["COUNT"], "10")); at >= 0 && at < len(names); count-- {
		if count == 0 {
			return array(bulk(names[at]), array(items...))
		}
		// Generated patterns are a prefix and a star.
		if f, live := s.field(c, names[at]); live && strings.HasPrefix(names[at], strings.TrimSuffix(o["MATCH"], "*")) {
			items = append(items, bulk(names[at]), bulk(f.value))
		}
		at += either(o["DIR"] == "left", -1, 1)
	}
	return array(`+""`, array(items...))
}
