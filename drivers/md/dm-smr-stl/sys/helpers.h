/* SPDX-License-Identifier: GPL-2.0 */
/*
 * What bindgen reads: device-mapper's interface, and names for the inline
 * functions and macros that Rust cannot call.
 */
#ifndef DM_SMR_STL_HELPERS_H
#define DM_SMR_STL_HELPERS_H

#include <linux/bio.h>
#include <linux/blkdev.h>
#include <linux/device-mapper.h>
#include <linux/kthread.h>
#include <linux/vmalloc.h>
#include <linux/workqueue.h>

static const blk_status_t STL_BLK_STS_IOERR = BLK_STS_IOERR;
static const blk_status_t STL_BLK_STS_INVAL = BLK_STS_INVAL;
static const blk_mode_t STL_BLK_OPEN_WRITE = BLK_OPEN_WRITE;
static const gfp_t STL_GFP_NOIO = GFP_NOIO;
static const blk_opf_t STL_REQ_OP_MASK = REQ_OP_MASK;
static const blk_opf_t STL_REQ_FUA = REQ_FUA;
static const blk_opf_t STL_REQ_PREFLUSH = REQ_PREFLUSH;
static const blk_opf_t STL_REQ_RAHEAD = REQ_RAHEAD;
static const blk_opf_t STL_REQ_URGENT = REQ_META | REQ_PRIO | REQ_SWAP;
static const blk_opf_t STL_REQ_SYNC = REQ_SYNC;
static const blk_opf_t STL_REQ_AWAITED = REQ_META | REQ_PRIO | REQ_FUA;
/* The mark of a direct write, which writeback throttling lets pass. */
static const blk_opf_t STL_REQ_UNTHROTTLED = REQ_SYNC | REQ_IDLE;
static const blk_features_t STL_BLK_FEAT_PCI_P2PDMA = BLK_FEAT_PCI_P2PDMA;
static const blk_features_t STL_BLK_FEAT_POLL = BLK_FEAT_POLL;
static const blk_features_t STL_BLK_FEAT_ZONED = BLK_FEAT_ZONED;

/* Devices */
sector_t stl_bdev_nr_sectors(struct block_device *bdev);
sector_t stl_bdev_zone_sectors(struct block_device *bdev);
struct queue_limits *stl_bdev_limits(struct block_device *bdev);
bool stl_table_is_zoned(struct dm_table *table);
bool stl_table_has_size(struct dm_table *table);
bool stl_bdev_is_gone(struct block_device *bdev);
bool stl_bdev_rotates(struct block_device *bdev);
bool stl_bdev_read_only(struct block_device *bdev);

/* Bios */
void stl_bio_set_dev(struct bio *bio, struct block_device *bdev);
void stl_bio_advance_iter(const struct bio *bio, struct bvec_iter *iter,
			  unsigned int bytes);
struct bio_vec stl_bio_iter_iovec(const struct bio *bio,
				  const struct bvec_iter *iter);
void stl_memcpy_from_bvec(void *to, struct bio_vec *bvec);
void stl_memcpy_to_bvec(struct bio_vec *bvec, const void *from);
void stl_zero_fill_bio(struct bio *bio);
void stl_bio_list_add(struct bio_list *list, struct bio *bio);
struct bio *stl_bio_list_pop(struct bio_list *list);
void stl_bio_list_merge(struct bio_list *list, struct bio_list *other);
void stl_bio_associate_root(struct bio *bio);
unsigned int stl_bio_trim_to_request(struct bio *bio);

/* Memory */
void *stl_vzalloc(size_t size);
struct page *stl_zero_page(void);
void stl_invalidate_kernel_vmap_range(void *vaddr, int size);
unsigned int stl_memalloc_noio_save(void);
void stl_memalloc_noio_restore(unsigned int flags);
u32 stl_crc32c(u32 crc, const void *data, size_t len);

/* Locks */
void stl_spin_lock_init(spinlock_t *lock);
void stl_spin_lock_irqsave(spinlock_t *lock, unsigned long *flags);
void stl_spin_unlock_irqrestore(spinlock_t *lock, unsigned long flags);

/* Work and waiting */
struct workqueue_struct *stl_alloc_workqueue(unsigned int flags,
					     const char *name);
void stl_init_work(struct work_struct *work, work_func_t func);
void stl_init_delayed_work(struct delayed_work *work, work_func_t func);
void stl_queue_work(struct workqueue_struct *queue, struct work_struct *work);
void stl_mod_delayed_work(struct workqueue_struct *queue,
			  struct delayed_work *work, unsigned int ms);
void stl_cond_resched(void);
void stl_wait_change(u32 *value, u32 seen);
int stl_wait_change_interruptible(u32 *value, u32 seen);
void stl_store_and_wake(u32 *value, u32 next);
void stl_wake_up_var(u32 *value);
void stl_msleep(unsigned int ms);

/* Threads */
struct task_struct *stl_kthread_run(int (*run)(void *data), void *data,
				    const char *name);
void stl_kthread_idle(u32 *has_work);
void stl_set_freezable(void);
bool stl_freezing(void);
void stl_try_to_freeze(void);

/*
 * Control-flow integrity tells an enum from the integer that Rust has for it,
 * so the one callback that takes an enum is called through C.
 */
extern void (*stl_status_callback)(struct dm_target *ti, unsigned int type,
				   char *result, unsigned int maxlen);
void stl_status(struct dm_target *ti, status_type_t type, unsigned int flags,
		char *result, unsigned int maxlen);

/* Messages */
void stl_error(const char *device, const char *text);
void stl_warn(const char *device, const char *text);
void stl_info(const char *device, const char *text);

#endif
