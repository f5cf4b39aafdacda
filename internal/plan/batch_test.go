package plan

import "testing"

func TestASweepSharesNoCallWithPassiveExpiry(t *testing.T) {
	sweep, reap := &Plan{}, &Plan{}
	sweep.Op.Name, reap.Op.Name = "sweep", "reap"
	if Compatible(sweep, reap, true) || Compatible(reap, sweep, true) {
		t.Error("the call's one count of expired fields would go to one cause")
	}
	if !Compatible(sweep, sweep, true) || !Compatible(reap, reap, true) {
		t.Error("operations with the same cause should share a call")
	}
}
