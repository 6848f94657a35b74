// SPDX-License-Identifier: GPL-2.0
/*
 * One-line wrappers of inline functions and macros.
 */

#include <linux/crc32.h>
#include <linux/delay.h>
#include <linux/freezer.h>
#include <linux/highmem.h>
#include <linux/sched/mm.h>
#include <linux/wait_bit.h>

#include "helpers.h"

#define DM_MSG_PREFIX "smr-stl"

sector_t stl_bdev_nr_sectors(struct block_device *bdev)
{
	return bdev_nr_sectors(bdev);
}

sector_t stl_bdev_zone_sectors(struct block_device *bdev)
{
	return bdev_zone_sectors(bdev);
}

struct queue_limits *stl_bdev_limits(struct block_device *bdev)
{
	return bdev_limits(bdev);
}

bool stl_bdev_rotates(struct block_device *bdev)
{
	return bdev_limits(bdev)->features & BLK_FEAT_ROTATIONAL;
}

bool stl_table_is_zoned(struct dm_table *table)
{
	return bdev_is_zoned(dm_disk(dm_table_get_md(table))->part0);
}

bool stl_table_has_size(struct dm_table *table)
{
	return get_capacity(dm_disk(dm_table_get_md(table))) != 0;
}

bool stl_bdev_is_gone(struct block_device *bdev)
{
	return !disk_live(bdev->bd_disk) || !get_capacity(bdev->bd_disk);
}

bool stl_bdev_read_only(struct block_device *bdev)
{
	return bdev_read_only(bdev);
}

void stl_bio_set_dev(struct bio *bio, struct block_device *bdev)
{
	bio_set_dev(bio, bdev);
}

void stl_bio_advance_iter(const struct bio *bio, struct bvec_iter *iter,
			  unsigned int bytes)
{
	bio_advance_iter(bio, iter, bytes);
}

struct bio_vec stl_bio_iter_iovec(const struct bio *bio,
				  const struct bvec_iter *iter)
{
	return bio_iter_iovec(bio, *iter);
}

void stl_memcpy_from_bvec(void *to, struct bio_vec *bvec)
{
	memcpy_from_bvec(to, bvec);
}

void stl_memcpy_to_bvec(struct bio_vec *bvec, const void *from)
{
	memcpy_to_bvec(bvec, from);
}

void stl_zero_fill_bio(struct bio *bio)
{
	zero_fill_bio(bio);
}

void stl_bio_list_add(struct bio_list *list, struct bio *bio)
{
	bio_list_add(list, bio);
}

struct bio *stl_bio_list_pop(struct bio_list *list)
{
	return bio_list_pop(list);
}

void stl_bio_list_merge(struct bio_list *list, struct bio_list *other)
{
	bio_list_merge(list, other);
}

void stl_bio_associate_root(struct bio *bio)
{
	bio_associate_blkg_from_css(bio, NULL);
}

void *stl_vzalloc(size_t size)
{
	return __vmalloc(size, GFP_KERNEL | __GFP_ZERO | __GFP_NOWARN | __GFP_RETRY_MAYFAIL);
}

/*
 * Cuts off what the block layer would split from a write, and returns the
 * sectors that are left. A bio that it would refuse is left for it to refuse.
 */
unsigned int stl_bio_trim_to_request(struct bio *bio)
{
	const struct queue_limits *lim = bdev_limits(bio->bi_bdev);
	sector_t start = get_start_sect(bio->bi_bdev) + bio->bi_iter.bi_sector;
	unsigned int most = lim->max_sectors, segments, over;
	int split;

	if (lim->chunk_sectors)
		most = min(most, blk_boundary_sectors_left(start, lim->chunk_sectors));
	/* It splits at a physical block where it can. */
	over = (start + most) & ((lim->physical_block_size >> SECTOR_SHIFT) - 1);
	if (over < most)
		most -= over;
	split = bio_split_rw_at(bio, lim, &segments, most << SECTOR_SHIFT);
	if (split > 0)
		bio_trim(bio, 0, split);
	return bio_sectors(bio);
}

struct page *stl_zero_page(void)
{
	return ZERO_PAGE(0);
}

void stl_invalidate_kernel_vmap_range(void *vaddr, int size)
{
	invalidate_kernel_vmap_range(vaddr, size);
}

unsigned int stl_memalloc_noio_save(void)
{
	return memalloc_noio_save();
}

void stl_memalloc_noio_restore(unsigned int flags)
{
	memalloc_noio_restore(flags);
}

u32 stl_crc32c(u32 crc, const void *data, size_t len)
{
	return crc32c(crc, data, len);
}

void stl_spin_lock_init(spinlock_t *lock)
{
	spin_lock_init(lock);
}

void stl_spin_lock_irqsave(spinlock_t *lock, unsigned long *flags)
{
	spin_lock_irqsave(lock, *flags);
}

void stl_spin_unlock_irqrestore(spinlock_t *lock, unsigned long flags)
{
	spin_unlock_irqrestore(lock, flags);
}

struct workqueue_struct *stl_alloc_workqueue(unsigned int flags,
					     const char *name)
{
	return alloc_workqueue("smr-stl/%s", flags, 0, name);
}

void stl_init_work(struct work_struct *work, work_func_t func)
{
	INIT_WORK(work, func);
}

void stl_init_delayed_work(struct delayed_work *work, work_func_t func)
{
	INIT_DELAYED_WORK(work, func);
}

void stl_queue_work(struct workqueue_struct *queue, struct work_struct *work)
{
	queue_work(queue, work);
}

void stl_mod_delayed_work(struct workqueue_struct *queue,
			  struct delayed_work *work, unsigned int ms)
{
	mod_delayed_work(queue, work, msecs_to_jiffies(ms));
}

void stl_cond_resched(void)
{
	cond_resched();
}

void stl_wait_change(u32 *value, u32 seen)
{
	wait_var_event(value, READ_ONCE(*value) != seen);
}

int stl_wait_change_interruptible(u32 *value, u32 seen)
{
	return wait_var_event_interruptible(value, READ_ONCE(*value) != seen);
}

void stl_store_and_wake(u32 *value, u32 next)
{
	store_release_wake_up(value, next);
}

void stl_wake_up_var(u32 *value)
{
	wake_up_var(value);
}

void stl_msleep(unsigned int ms)
{
	msleep(ms);
}

struct task_struct *stl_kthread_run(int (*run)(void *data), void *data,
				    const char *name)
{
	return kthread_run(run, data, "smr-stl/%s", name);
}

/*
 * Sleeps until the thread has work, or is to freeze or to stop. The sleep is
 * not freezable, since the thread may have bios in flight.
 */
void stl_kthread_idle(u32 *has_work)
{
	set_current_state(TASK_INTERRUPTIBLE);
	if (!READ_ONCE(*has_work) && !freezing(current) && !kthread_should_stop())
		schedule();
	__set_current_state(TASK_RUNNING);
	cond_resched();
}

void stl_set_freezable(void)
{
	set_freezable();
}

bool stl_freezing(void)
{
	return freezing(current);
}

void stl_try_to_freeze(void)
{
	try_to_freeze();
}

void (*stl_status_callback)(struct dm_target *ti, unsigned int type,
			    char *result, unsigned int maxlen);

void stl_status(struct dm_target *ti, status_type_t type, unsigned int flags,
		char *result, unsigned int maxlen)
{
	stl_status_callback(ti, type, result, maxlen);
}

void stl_error(const char *device, const char *text)
{
	DMERR("%s: %s", device, text);
}

void stl_warn(const char *device, const char *text)
{
	DMWARN_LIMIT("%s: %s", device, text);
}

void stl_info(const char *device, const char *text)
{
	DMINFO("%s: %s", device, text);
}
