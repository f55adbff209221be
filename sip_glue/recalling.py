"""Restores the anchored calls that an initial request names, before it is served."""

import asyncio

from sip_glue.initial import InitialRequests
from sip_glue.relay import answer
from sip_glue.server_transaction import ServerTransaction


class RecallingRequests(InitialRequests):
    async def serve(self, transaction: ServerTransaction, hurried: bool) -> None:
        for tag in self._b2bua.tags_named_by(transaction.request):
            transaction.on_cancel = lambda _: answer(self._outbound, transaction, 487)
            if not await self._recall(tag):
                # Not a 5xx, on which an S-CSCF would send it on without us.
                answer(self._outbound, transaction, 480, "the call that it names cannot be read")
                return
        await super().serve(transaction, hurried)

    async def _recall(self, tag: str) -> bool:
        table = self._b2bua.table
        if not table.must_recall(tag):
            return True
        known: asyncio.Future[bool] = asyncio.get_running_loop().create_future()
        table.recall(tag, known.set_result)
        return await known
