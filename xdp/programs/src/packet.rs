//! Checked access to the packet buffer.
//!
//! A view borrows the packet, so the compiler refuses what the verifier would: a view that is kept
//! across a change of the packet's length.

use aya_ebpf::{
    helpers::generated::{bpf_xdp_adjust_head, bpf_xdp_adjust_tail},
    programs::XdpContext,
};
use orbway_wire::DropReason;
use zerocopy::{FromBytes, IntoBytes, Unaligned};

pub struct Packet(XdpContext);

impl Packet {
    #[inline(always)]
    pub fn new(context: XdpContext) -> Self {
        Self(context)
    }

    #[inline(always)]
    pub fn context(&self) -> &XdpContext {
        &self.0
    }

    /// Where the packet starts and ends. The loads are volatile because the verifier rejects
    /// these pointers if the compiler keeps them as the 32-bit numbers they appear to be.
    #[inline(always)]
    fn bounds(&self) -> (usize, usize) {
        // SAFETY: the kernel's context is valid while the program runs.
        unsafe {
            let start = (&raw const (*self.0.ctx).data).read_volatile();
            let end = (&raw const (*self.0.ctx).data_end).read_volatile();
            (start as usize, end as usize)
        }
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        let (start, end) = self.bounds();
        // Or the compiler may fold the subtraction into 32-bit sums, which pointers must not enter.
        opaque(end - start)
    }

    #[inline(always)]
    pub fn has_metadata(&self) -> bool {
        self.0.metadata() + 4 <= self.bounds().0
    }

    #[inline(always)]
    pub fn ingress_ifindex(&self) -> u32 {
        self.0.ingress_ifindex() as u32
    }

    /// Only a device map's program may ask.
    #[inline(always)]
    pub fn egress_ifindex(&self) -> u32 {
        // SAFETY: the kernel's context is valid while the program runs.
        unsafe { (*self.0.ctx).egress_ifindex }
    }

    /// The `T` at `offset`.
    #[inline(always)]
    pub fn view<T>(&mut self, offset: usize) -> Result<&mut T, DropReason>
    where
        T: FromBytes + IntoBytes + Unaligned,
    {
        let (start, end) = self.bounds();
        let start = start + offset;
        // The compiler turns `start + 1 > end` into `start >= end`, which the verifier cannot use.
        let past = if size_of::<T>() == 1 { opaque(start + 1) } else { start + size_of::<T>() };
        if past > end {
            return Err(DropReason::Truncated);
        }
        // SAFETY: the bytes are in the packet, which is ours alone, and any bytes are a `T`.
        Ok(unsafe { &mut *(start as *mut T) })
    }

    /// The `T` at an offset that came from the packet and lies within a satellite frame.
    #[inline(always)]
    pub fn view_within_frame<T>(&mut self, offset: usize) -> Result<&mut T, DropReason>
    where
        T: FromBytes + IntoBytes + Unaligned,
    {
        // The compiler drops a mask that it can prove idle, but the verifier needs to see it.
        self.view(opaque(offset) & 0xFFF)
    }

    /// Adds `octets` at the front, or with a negative number removes them.
    #[inline(always)]
    pub fn grow_front(&mut self, octets: isize) -> Result<(), DropReason> {
        // SAFETY: the context is valid, and no view is alive.
        room(unsafe { bpf_xdp_adjust_head(self.0.ctx, -octets as i32) })
    }

    /// Cuts the packet's end off, or adds zeroes there.
    #[inline(always)]
    pub fn resize(&mut self, len: usize) -> Result<(), DropReason> {
        match len.wrapping_sub(self.len()) as i32 {
            0 => Ok(()),
            // SAFETY: the context is valid, and no view is alive.
            change => room(unsafe { bpf_xdp_adjust_tail(self.0.ctx, change) }),
        }
    }
}

#[inline(always)]
fn room(status: i64) -> Result<(), DropReason> {
    if status == 0 { Ok(()) } else { Err(DropReason::NoRoom) }
}

/// `value`, with all that the compiler knew of it forgotten.
#[inline(always)]
fn opaque(value: usize) -> usize {
    #[cfg(target_arch = "bpf")]
    let value = {
        let mut value = value;
        // An empty block would give two lines one instruction, and the kernel refuses such BTF.
        // SAFETY: the instruction changes nothing.
        unsafe { core::arch::asm!("{0} = {0}", inout(reg) value, options(nomem, nostack)) };
        value
    };
    value
}
