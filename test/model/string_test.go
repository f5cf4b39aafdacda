package model

import "cmp"

func (s *store) stringCommand(c call) string {
	switch c.name {
	case "EXSET", "EXINCRBY", "EXINCRBYFLOAT", "EXAPPEND", "EXPREPEND":
		return s.setString(c)
	}
	if !c.exists {
		return map[string]string{"EXGET": null, "EXGAE": null, "EXSETVER": ":0", "EXCAS": ":-1", "EXCAD": ":-1"}[c.name]
	}
	state := []string{bulk(c.value), number(c.version), ":" + c.flags}
	switch c.name {
	case "EXGET":
		return array(state[:2+len(c.args)]...)
	case "EXGAE":
		c.life = s.lifetime(parse(c.args), c.life)
		return array(state...)
	case "EXSETVER":
		c.version = integer(c.args[0])
	case "EXCAD":
		if integer(c.args[0]) != c.version {
			return ":0"
		}
		delete(s.keys, c.key)
	case "EXCAS":
		if integer(c.args[1]) != c.version {
			return array(either(s.module, "+CAS_FAILED", "+"+stale[1:]), state[0], state[1])
		}
		version, refusal := nextVersion(nil, c.version, true)
		if refusal != "" {
			return refusal
		}
		c.cell = cell{c.args[0], version, s.lifetime(parse(c.args[2:]), c.life)}
		return array(ok, `+""`, number(version))
	}
	return ":1"
}

func (s *store) setString(c call) string {
	value, o := c.args[0], parse(c.args[1:])
	if o.stopped(c.exists) {
		return null
	}
	version, refusal := nextVersion(o, c.version, c.exists)
	life, current := s.lifetime(o, c.life), either(c.exists, c.value, "0")
	var reply, badSum string
	switch c.name {
	case "EXSET":
		reply = either(o.has("WITHVERSION"), number(version), ok)
	case "EXAPPEND", "EXPREPEND":
		value, life, reply = either(c.name == "EXAPPEND", c.value+value, value+c.value), c.life, number(version)
	case "EXINCRBYFLOAT":
		value, badSum = add(current, value, o, true)
		reply = bulk(value)
	case "EXINCRBY":
		if !c.exists && o.has("DEF") {
			value = o["DEF"]
		} else {
			value, badSum = add(current, value, o, false)
		}
		if o.has("NONEGATIVE") && integer(value) < 0 {
			value = "0"
		}
		reply = either(o.has("WITHVERSION"), array(":"+value, number(version)), ":"+value)
	}
	if refusal+badSum != "" {
		return eitherFault(refusal, badSum)
	}
	c.cell, c.flags = cell{value, version, life}, cmp.Or(o["FLAGS"], c.flags)
	s.keys[c.key] = c.entry
	return reply
}
