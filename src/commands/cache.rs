//! SYNCHRONIZE CACHE (SSD400S.B §16.43), PRE-FETCH and LOCK UNLOCK CACHE (SBC-2 5.4 to 5.7).

use super::context::HandlerContext;
use super::job::{HandlerResult, NextStep};
use crate::scsi::sense::invalid_cdb;
use crate::scsi::wire::block_cdbs;
use crate::scsi::wire::fields::is_set;
use crate::scsi::{CommandResult, Extent, ScsiStatus, Sense};

pub fn synchronize(context: &mut HandlerContext) -> HandlerResult {
    let (lba, blocks) = context.cdb.block_fields();
    context.check_range(Extent::new(context.cdb.field(lba), context.cdb.field(blocks)))?;
    if is_set(context.cdb.flags(), block_cdbs::IMMED) {
        context.unit.flush_in_background(context.nexus);
        return Ok(NextStep::Done);
    }
    NextStep::finish_with(|job| job.flush())
}

/// The manual's PRE-FETCH does nothing (§16.14), but a profile may limit its length (SBC-4 table 33).
pub fn check_pre_fetch_length(context: &mut HandlerContext) -> HandlerResult {
    let (max_blocks, (_, count_at)) =
        (context.unit.profile().limits.prefetch, context.cdb.block_fields());
    if max_blocks != 0 && context.cdb.field(count_at.clone()) > max_blocks {
        return Err(invalid_cdb(*count_at.start()).into());
    }
    Ok(NextStep::Done)
}

/// Reads the blocks into the host machine's page cache. The status is CONDITION MET if all the blocks fit in the
/// drive's read cache, and GOOD if they do not.
pub fn pre_fetch(context: &mut HandlerContext) -> HandlerResult {
    let (requested, immediate) = (context.extent, is_set(context.cdb.flags(), block_cdbs::IMMED));
    context.check_range(requested)?;
    check_pre_fetch_length(context)?;
    let (outcome, fits) = context.unit.pre_fetch(requested);
    let fetched = Extent::new(requested.lba, outcome.blocks);
    let result =
        if fits { CommandResult::status(ScsiStatus::ConditionMet) } else { CommandResult::GOOD };
    if immediate {
        context.unit.pre_fetch_in_background(context.nexus, fetched, outcome.sense);
        return Ok(NextStep::EndWith(result));
    }
    context.final_sense = Sense::fail_unless_recovered(outcome.sense)?.or(context.final_sense);
    Ok(NextStep::run_job(move |job| {
        job.for_each_chunk(fetched, |part| job.blocks()?.read(part, |_, _| Ok(())))?;
        Ok(NextStep::EndWith(result))
    }))
}

pub fn lock_unlock(context: &mut HandlerContext) -> HandlerResult {
    context.check_range(context.extent)?;
    context.unit.set_cache_locked(
        context.nexus,
        context.extent,
        is_set(context.cdb.flags(), block_cdbs::LOCK),
    );
    Ok(NextStep::Done)
}
