# SPDX-License-Identifier: GPL-2.0
#
# In the guest, `make run_tests` runs these under kselftest's own runner.

TEST_PROGS := geometry.sh table.sh idle.sh memory.sh faults.sh serve.sh power.sh \
	cuts.sh damage.sh large.sh lifecycle.sh mucache.sh checks.sh refusal.sh io.sh \
	fio.sh filesystems.sh
TEST_FILES := lib.sh lib settings

KSELFTEST ?= /opt/kernel/source/tools/testing/selftests
-include $(KSELFTEST)/lib.mk

.PHONY: list
list:
	@echo $(TEST_PROGS)
